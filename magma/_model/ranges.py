"""Each parameter's start and bounds, from the data's own scales, so that units change nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import (
    Amplitude,
    Kernel,
    Linear,
    Matern12,
    NoiseCurve,
    Periodic,
    Product,
    RandomWalk,
    Sum,
)
from ..kernels._adaptive import Curve
from ..kernels._compiled import Entry, columns_of
from ..kernels._primitives import FromOrigin
from ..kernels._values import PER_DIMENSION, components
from .scales import InputScales

# Relative to the outputs' variance. Between them they keep every covariance's condition number
# under about 1e12, so that it can be factored.
NOISE_FLOOR = 1e-8
_VARIANCE_CEILING = 1e4
# Where everyone has the same output, as at a baseline of zero, the likelihood is unbounded, and
# would bend a whole curve to reach zero there.
_CURVE_RANGE = 30.0
_FRACTIONS_OF_SPAN = np.linspace(0, 1, 9)
_MEAN_SQUARE_ABOUT_MIDDLE = float(_FRACTIONS_OF_SPAN.var())


class Range(NamedTuple):
    """A parameter's role, its default start, the range of other starts, and its bounds."""

    role: str
    start: float
    likely: tuple[float, float]
    bounds: tuple[float, float]


_OF_A_CURVE = Range("curve", 1.0, (1.0, 1.0), (1 / _CURVE_RANGE, _CURVE_RANGE))


def noise_range(variance: float) -> Range:
    likely = (variance / 300, variance / 2)
    bounds = (NOISE_FLOOR * variance, 10 * variance)
    return Range("noise", variance / 20, likely, bounds)


def at_least(original: Range, leaf: Kernel, least: float) -> Range:
    """A length-scale's range, with a lower bound. Others stay as they are."""
    if original.role != "lengthscale":
        return original
    if isinstance(leaf, Matern12):  # Its correlation falls at once, so it needs a longer one.
        least *= 3
    role, start, (low, high), (lowest, highest) = original
    likely = (max(low, least), max(high, 2 * least))
    return Range(role, max(start, least), likely, (max(lowest, least), highest))


def range_of(leaf: Kernel, entry: Entry, scales: InputScales, variance: float) -> Range:
    """`variance` is the leaf's part of the outputs' variance."""
    if isinstance(leaf, Curve):
        return _OF_A_CURVE
    if entry.name == "variance":
        bounds = (1e-3 * NOISE_FLOOR * variance, 2 * _VARIANCE_CEILING * variance)
        return Range("variance", variance, (variance / 5, 3 * variance), bounds)
    dims = entry.dims
    span = max(map(scales.span.item, dims))
    gap = min(max(map(scales.gap.item, dims)), span / 4)
    finest = max(min(*map(scales.finest.item, dims), span / 10), 1e-8 * span)
    if entry.name == "origin":
        middle = sum(map(scales.start.item, dims)) / len(dims) + span / 2
        likely = (middle - 0.7 * span, middle + 0.7 * span)
        return Range("origin", middle, likely, (middle - 5 * span, middle + 5 * span))
    if entry.name == "lengthscale" and isinstance(leaf, Periodic):
        return Range("shape", 1.0, (0.7, 2.0), (0.05, 100.0))
    if entry.name == "lengthscale":
        return Range("lengthscale", span / 4, (gap / 2, 2 * span), (finest / 10, 1e4 * span))
    if entry.name == "period" and entry.value is None:
        fastest = min(max(gap, 2.5 * finest, span / 100), span / 4)
        return Range("period", span / 3, (fastest, span), (min(2 * finest, fastest), 100 * span))
    if entry.name == "alpha":
        return Range("shape", 1.0, (0.3, 5.0), (1e-3, 1e4))
    # What remains is a given period, or a parameter of the user's own kernel.
    start = entry.value or 1.0
    factor = 1.0 if entry.name == "period" else 3.0
    return Range("other", start, (start / factor, start * factor), (1e-8 * start, 1e8 * start))


def apportion(kernel: Kernel, scales: InputScales, budget: float) -> tuple[Kernel, list[float]]:
    """Divide a variance among the leaves. Returns the kernel, with each unset length-scale or
    origin spelt out for each dimension, and each leaf's variance in its own units."""
    if isinstance(kernel, Curve):
        return kernel, [1.0]
    part_types = [type(part) for part in kernel._parts]
    if isinstance(kernel, Product) and Amplitude not in part_types:
        return _apportion_product(kernel, scales, budget)
    if kernel._parts:
        if isinstance(kernel, Sum) and NoiseCurve not in part_types:
            budget = budget / 2
        parts = []
        variances = []
        for part in kernel._parts:
            apportioned, own_variances = apportion(part, scales, budget)
            parts.append(apportioned)
            variances += own_variances
        return kernel._with_parts(*parts), variances
    n_columns = len(columns_of(kernel, len(scales.span)))
    for name in PER_DIMENSION:
        if name in kernel.parameters and getattr(kernel, name) is None and n_columns > 1:
            kernel = kernel.replace(**{name: [None] * n_columns})
    return kernel, [budget / _size(kernel, scales)]


def _apportion_product(
    kernel: Product, scales: InputScales, budget: float
) -> tuple[Kernel, list[float]]:
    """The left factor takes the variance if it can, and otherwise the right one does."""
    left, left_variances = apportion(kernel.left, scales, budget)
    right = kernel.right
    left_is_scalable = all(
        "variance" in leaf.parameters and "variance" not in leaf.fixed
        for leaf in kernel.left.leaves()
    )
    if left_is_scalable:
        right_budget = 1.0
        if "variance" in right.parameters and getattr(right, "variance", 0) is None:
            # Only the product of the variances can be learned.
            right = right.replace(variance=1 / _size(right, scales))
            right = right.replace(fixed=(*right.fixed, "variance"))
    else:
        right_budget = budget / _size(kernel.left, scales, as_given=True)
    right, right_variances = apportion(right, scales, right_budget)
    return left * right, left_variances + right_variances


def _size(kernel: Kernel, scales: InputScales, as_given: bool = False) -> float:
    """The mean of k(x, x) over the inputs' range, for a variance of 1 unless `as_given`."""
    if not as_given:
        if isinstance(kernel, RandomWalk):  # It is taken to start where the inputs do.
            return scales.span.item(columns_of(kernel, len(scales.span))[0]) / 2
        if type(kernel) is Linear and None in components(kernel.origin):  # It turns at the middle.
            spans = [scales.span.item(dim) for dim in columns_of(kernel, len(scales.span))]
            return _MEAN_SQUARE_ABOUT_MIDDLE * sum(span * span for span in spans) or 1.0
        if not (isinstance(kernel, Linear) or kernel._is_custom):
            return 1.0
        if "variance" in kernel.parameters:
            kernel = kernel.replace(variance=1.0)
    x = scales.start + _FRACTIONS_OF_SPAN[:, None] * scales.span
    if isinstance(kernel, FromOrigin) and None in components(kernel.origin):
        x = x - x.mean(axis=0)
        kernel = kernel.replace(origin=0.0)
    size = float(kernel(x).diagonal().mean())
    return size if size > 0 else 1.0
