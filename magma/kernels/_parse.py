"""Kernels from text. The text is parsed as syntax, and nothing in it is run."""

import ast
from typing import Any

from ._adaptive import Amplitude, Interpolated, NoiseCurve, Warped
from ._base import Kernel
from ._primitives import (
    EQ,
    Constant,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
)
from ._trends import DampedTrend, RandomWalk

#: Text and saved models know these by their names.
PRIMITIVES: tuple[type[Kernel], ...] = (
    EQ,
    Matern12,
    Matern32,
    Matern52,
    RationalQuadratic,
    Periodic,
    Linear,
    RandomWalk,
    DampedTrend,
    Constant,
)
_WRAPPERS = (Warped, Interpolated)
_NAMES = {kind.__name__.lower(): kind for kind in (*PRIMITIVES, Amplitude, NoiseCurve, *_WRAPPERS)}
_ALIASES = {"se": EQ, "rbf": EQ, "rq": RationalQuadratic, "rational_quadratic": RationalQuadratic}


def parse_kernel(text: str) -> Kernel:
    """Build a kernel from an expression such as ``matern12 + periodic(period=1, fixed=period)``.

    Parameters
    ----------
    text : str
        Kernels' names, in any case and with or without arguments, joined by ``+`` and ``*``. The
        `repr` of a built-in kernel is such an expression. Nothing in it is run.

    Returns
    -------
    Kernel

    Raises
    ------
    ValueError
        If the text is not such an expression.

    Examples
    --------
    >>> from magma.kernels import parse_kernel
    >>> parse_kernel("matern12 + eq(lengthscale=2)")
    Matern12() + EQ(lengthscale=2.0)
    """
    try:
        return _build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        problem = "it is not an expression of kernels, + and *"
    except (ValueError, TypeError, OverflowError) as error:
        problem = str(error)
    raise ValueError(f"cannot read the kernel {text[:200]!r}: {problem}")


def _build(node: ast.expr) -> Kernel:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _build(left) + _build(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _build(left) * _build(right)
        case ast.Name(name):
            return _kind(name)()
        case ast.Call(ast.Name(name), values, keywords):
            named = {str(keyword.arg): _literal(keyword.value) for keyword in keywords}
            n_kernels = _kind(name) in _WRAPPERS
            given = [*map(_build, values[:n_kernels]), *map(_literal, values[n_kernels:])]
            return _kind(name)(*given, **named)
    raise ValueError(f"{ast.unparse(node)!r} is not a kernel, a sum or a product")


def _kind(name: str) -> type[Kernel]:
    kind = (_NAMES | _ALIASES).get(name.lower())
    if kind is None:
        raise ValueError(f"{name!r} is not one of {', '.join(_NAMES)}")
    return kind


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
        case ast.Name(name):  # quotes are a nuisance in a shell
            return None if name.lower() == "none" else name
        case ast.List(items) | ast.Tuple(items):
            return [_literal(item) for item in items]
    raise ValueError(f"{ast.unparse(node)!r} is not a number, a name or a list")
