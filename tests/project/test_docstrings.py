"""`help()` describes every public name, and its examples run."""

import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from interface import NOT_CONSTRUCTED

import magma

DESCRIBED = ["magma", "magma.baselines", "magma.kernels", "magma.plot"]

ROOT = Path(__file__).parents[2]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("magma/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name), verbose=False)
    plt.close("all")
    assert attempted > 0
    assert failed == 0


def section(value, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n---+$|\Z)", inspect.getdoc(value) or "", re.M | re.S
    )
    return found[1] if found else ""


def listed(value, title):
    """The names that head a section's entries."""
    heads = re.findall(r"^(\S[^:\n]*)", section(value, title), re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def gaps_of_callable(value):
    is_result = value.__name__ in (
        *NOT_CONSTRUCTED,
        "Evaluation",
        "Forecasts",
        "Simulation",
        "PrincipalComponents",
    )
    is_error = inspect.isclass(value) and issubclass(value, BaseException)
    if not (is_result or is_error):
        signature = inspect.signature(value)
        yield from sorted(signature.parameters.keys() - {"self"} - listed(value, "Parameters"))
        gives_nothing = inspect.isclass(value) or signature.return_annotation in (None, "None")
        if not (gives_nothing or section(value, "Returns")):
            yield "Returns"
        # Each entry needs a description, which starts with words and not with a symbol.
        text = section(value, "Parameters") + "\n"
        for head, start in re.findall(r"^(\S[^:\n]*).*\n(?=(.*))", text, re.M):
            if not start.strip() or re.match(r" +(k_|k0|m0|[α-ω])", start):
                yield f"{head.strip()}: words"
    if ">>> " not in section(value, "Examples"):
        yield "Examples"


def gaps(value):
    """What the docstrings of a public value, and of its members, leave out."""
    if inspect.ismodule(value) and not value.__doc__:
        yield "a docstring"
    if callable(value):
        yield from gaps_of_callable(value)
    if not inspect.isclass(value):
        return
    attributes = {*getattr(value, "__dataclass_fields__", ()), *getattr(value, "_fields", ())}
    for name, member in inspect.getmembers(value):
        if name.startswith("_") or getattr(member, "__module__", None) == "collections.abc":
            continue
        if inspect.isfunction(member):
            yield from (f"{name}: {gap}" for gap in gaps_of_callable(member))
        elif isinstance(member, property | functools.cached_property):
            attributes.add(name)
            if not member.__doc__:
                yield f"{name}: a docstring"
    yield from sorted(name for name in attributes - listed(value, "Attributes") if name[0] != "_")


def public_values():
    for module in map(importlib.import_module, DESCRIBED):
        for name in set(module.__all__) - {"__version__"}:
            yield f"{module.__name__}.{name}", getattr(module, name)
    simulation = magma.simulate(2, 2)
    yield from ((type(each).__name__, type(each)) for each in (simulation, simulation.truth))


PUBLIC = dict(public_values())


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_name_is_described_in_full(name):
    assert list(gaps(PUBLIC[name])) == []


def test_the_check_sees_what_is_missing():
    class Thing:
        """It mentions b.

        Parameters
        ----------
        a : int
            Not b.
        """

        size_ = property(lambda self: 1)

        def __init__(self, a, b): ...

        def run(self, c): ...

    in_run = ["run: c", "run: Returns", "run: Examples"]
    assert list(gaps(Thing)) == ["b", "Examples", *in_run, "size_: a docstring", "size_"]
