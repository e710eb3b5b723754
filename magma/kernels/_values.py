"""The values that a kernel's parameters may take."""

import math
import operator
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Value = float | tuple[float | None, ...] | None
Dims = int | Sequence[int] | None
Names = str | Iterable[str]


class Code(IntEnum):
    """The kinds of node in a kernel's expression. Up to PRODUCT, they are those of src/lanes.h."""

    EQ, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC, PERIODIC, LINEAR, CONSTANT = range(8)
    RANDOM_WALK, DAMPED_TREND, LEARNED = range(8, 11)
    AMPLITUDE, NOISE_CURVE, SUM, PRODUCT, WARP, WARPED, INTERPOLATED = range(11, 18)


#: The parameters that may hold one value for each dimension.
PER_DIMENSION = ("lengthscale", "origin")


def components(value: Value) -> tuple[float | None, ...]:
    return value if isinstance(value, tuple) else (value,)


def checked_value(kind: str, name: str, value: Any) -> Value:
    def number(item: Any) -> float | None:
        if item is None:
            return None
        is_number = type(item) is float or not (
            isinstance(item, str | bytes | bool) or np.ndim(item)
        )
        if not is_number:
            raise ValueError(f"{kind}'s {name} must be a number or None, not {item!r}")
        result = float(item)
        allowed = name == "origin" or result > 0 or (name == "variance" and result == 0)
        if not (math.isfinite(result) and allowed):
            rule = "finite" if name == "origin" else "positive and finite"
            raise ValueError(f"{kind}'s {name} must be {rule}, not {result}")
        return result

    if value is None or type(value) is float:
        return number(value)
    if name in (*PER_DIMENSION, "values") and np.ndim(value) == 1 and len(value):
        return tuple(number(item) for item in value)
    return number(value)


def checked_knots(kind: str, knots: Any) -> tuple[float, ...] | None:
    if knots is None:
        return None
    try:
        points = np.asarray(knots, dtype=np.float64)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if (
        points.ndim != 1
        or len(points) < 2
        or not (points[1:] > points[:-1]).all()
        or np.isinf(points).any()
    ):
        raise ValueError(f"{kind}'s knots must be two or more rising numbers, not {knots!r}")
    return tuple(points.tolist())


def checked_dims(kind: str, dims: Any) -> tuple[int, ...] | None:
    if dims is None:
        return None
    problem = f"{kind}'s dims must be distinct column numbers, counted from 0, not {dims!r}"
    try:
        columns = tuple(operator.index(dim) for dim in np.atleast_1d(dims))
    except TypeError:
        raise ValueError(problem) from None
    if not columns or min(columns) < 0 or len(set(columns)) < len(columns):
        raise ValueError(problem)
    return columns
