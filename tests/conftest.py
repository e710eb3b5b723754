import os
import threading

import pytest

from magma import _core
from magma._passes import bases, smooth
from magma._predict import request

# In a subprocess, the checkout must not hide an installed package.
os.environ["PYTHONSAFEPATH"] = "1"


@pytest.fixture(params=_core.available_isas())
def isa(request):
    """Each instruction set that this machine has, and the LAPACK path."""
    before = _core.get_isa()
    _core.set_isa(request.param)
    yield request.param
    _core.set_isa(before)


@pytest.fixture
def solver(monkeypatch):
    """Sets the most rows that the dense solver takes. Returns the passes that ran recursively."""
    seen = set()

    def watch(name, work):
        def watched(*arguments, **named):
            if name == "smooth" or named.get("recursive") or arguments[-1] is True:
                seen.add(name)
            return work(*arguments, **named)

        monkeypatch.setattr(_core, name, watched)

    def use(longest):
        monkeypatch.setattr(bases, "longest_dense", lambda *_: longest)
        monkeypatch.setattr(smooth, "LARGEST_MATRIX", longest)
        for module in (smooth, request):
            monkeypatch.setattr(module, "LONG_FORECAST", longest)
        return seen

    for name in ("pool", "score", "smooth"):
        watch(name, getattr(_core, name))
    return use


@pytest.fixture
def threads_at_work(monkeypatch):
    """A function that counts, for each of the core's passes, our threads that have run it."""
    seen = {name: set() for name in ("pool", "score", "condition")}

    def watch(name, work):
        def watched(*arguments, **named):
            seen[name].add(threading.current_thread().name)
            return work(*arguments, **named)

        monkeypatch.setattr(_core, name, watched)

    for name in seen:
        watch(name, getattr(_core, name))
    return lambda: {k: sum(n.startswith("magma") for n in names) for k, names in seen.items()}


def pytest_collection_modifyitems(items):
    """In any test, the ID 999 is on purpose that of nobody. Any other still gets its warning."""
    stranger = r"ignore:an ID in `at` has no rows.*population's. 999\b:magma.DataWarning"
    for item in items:
        item.add_marker(pytest.mark.filterwarnings(stranger))
