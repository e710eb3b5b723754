"""Imports run one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "magma"
BELOW_MODELS = {"_core", "_errors", "kernels", "_io", "_data", "_inference"}
PUBLIC = {"", "kernels", "plot", "baselines", "_data", "_io", "_errors"}
ALLOWED = {
    "_config": {"_core", "_inference"},
    "kernels": {"_core"},
    "_errors": set(),
    "_io": {"_errors"},
    "_data": {"_errors", "_io"},
    "_inference": BELOW_MODELS,
    "_models": BELOW_MODELS | {"_storage"},
    "_storage": BELOW_MODELS | {"_models"},
    **dict.fromkeys(["_evaluate", "_simulate", "baselines", "plot", "_cli"], PUBLIC),
    "__main__": {"_cli"},
}


def parts_imported(path):
    """The top-level parts of the package that a module imports; "" is the public interface."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            route = [*package[: len(package) + 1 - node.level], *(node.module or "").split(".")]
            for name in [route[0]] if route[0] else [alias.name for alias in node.names]:
                yield name if name in ALLOWED or name == "_core" else ""


@pytest.mark.parametrize("part", ALLOWED)
def test_a_part_imports_only_what_lies_below_it(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths
    found = {(str(path), name) for path in paths for name in parts_imported(path)}
    assert [pair for pair in found if pair[1] not in ALLOWED[part] | {part}] == []
