import os
import threading

import pytest

from magma import _core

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
