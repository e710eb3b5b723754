"""Imports run one way, and only the passes touch rows."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "magma"
# From the bottom up: each may import those before it.
ENGINE = [
    *("_core", "_errors", "_io", "_data", "kernels", "_numerics", "_model", "_observations"),
    *("_passes", "_effects", "_predict", "_fit", "_search"),
]
ALLOWED = {part: set(ENGINE[:place]) for place, part in enumerate(ENGINE[1:], 1)}
ALLOWED["_storage"] = {*ALLOWED["_passes"], "_effects"}
ALLOWED["_estimators"] = {*ENGINE, "_storage"}
ALLOWED["distributed"] = {*ENGINE, "_estimators"}
ALLOWED["_config"] = {"_core", "_model"}
TOOLS = ["_simulate", "baselines", "plot", "_cli"]
PUBLIC = frozenset({"", "kernels", "plot", "baselines", "distributed", "_data", "_io", "_errors"})
ALLOWED |= dict.fromkeys(TOOLS, PUBLIC)
ALLOWED["__main__"] = {"_cli"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py*") if path.suffix != ".pyc"}


def imports(source, package):
    """Our modules that some source imports: absolutely or relatively, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{base}.{alias.name}" for alias in node.names if base in MODULES):
                yield name if name in MODULES else base


IMPORTS = {
    name: set(imports(path.read_text("utf-8"), name_of(path.parent)))
    for name, path in MODULES.items()
}


def part_of(module):
    """The top-level part of the package; "" is the public interface."""
    return [*module.split("."), ""][1]


def test_every_form_of_import_is_seen():
    source = (
        "import magma._fit.em, os\nfrom magma import _io, load\ndef f():\n from ..kernels import EQ"
    )
    found = set(imports(source, "magma._model"))
    assert found == {"magma._fit.em", "magma._io", "magma", "magma.kernels"}


def test_a_part_imports_only_what_lies_below_it():
    assert {part_of(name) for name in MODULES} == {*ALLOWED, "", "_core"}
    wrong = [
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if part_of(name) and part_of(other) not in {*ALLOWED[part_of(name)], part_of(name)}
    ]
    assert wrong == []


def test_no_modules_import_each_other():
    """The tools import the public interface, which lists them in turn: that edge is left out."""
    graph = {name: others for name, others in IMPORTS.items() if name != "magma"}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize(
    "part", ["_model", "_effects", "_predict", "_fit", "_search", "_estimators", "distributed"]
)
def test_only_the_passes_touch_rows(part):
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (PACKAGE / part).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and (
            ast.unparse(node) in ("_core.pool", "_core.score", "_core.condition", "_core.smooth")
            or node.attr in ("y", "residuals", "noise_factors", "covariates")
            or ast.unparse(node).endswith(("panel.x", "observed.x", "given.x"))
        )
    ]
    assert found == []
