"""A kernel's free parameters as a vector θ, with starts and bounds taken from the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats
from ..kernels import Kernel, Linear, Periodic, Product, Sum
from ..kernels._base import PER_DIMENSION
from ..kernels._compiled import CompiledKernel, Entry, columns_of, is_custom
from .scales import InputScales

# Relative to the outputs' variance. Between them they keep every covariance's condition number
# under about 1e12, so that it can be factored.
NOISE_FLOOR = 1e-8
_VARIANCE_CEILING = 1e4


class Range(NamedTuple):
    """A parameter's role, its default start, the range of other starts, and its bounds."""

    role: str
    start: float
    likely: tuple[float, float]
    bounds: tuple[float, float]


class Family:
    """The kernels that fitting can reach from `kernel`.

    A value is start · exp(θ), or start + span · θ for an origin, so θ = 0 is the start exactly
    and θ has no units. With `with_noise`, the noise variance is the last parameter.
    """

    def __init__(
        self,
        kernel: Kernel,
        scales: InputScales,
        variance: float,
        noise: float | None = None,
        with_noise: bool = False,
    ) -> None:
        self.given, self.scales, self.variance = kernel, scales, variance
        kernel, variances = _apportion(kernel, scales, variance / 2)
        self.compiled = compiled = CompiledKernel(kernel, len(scales.span), with_noise)
        self.program, self.size, self._slots = compiled.program, compiled.n_slots, compiled.slots

        ranges = [self._range(entry, variances[entry.leaf]) for entry in compiled.entries]
        likely, bounds = (variance / 300, variance / 2), (NOISE_FLOOR * variance, 10 * variance)
        ranges.append(Range("noise", variance / 20 if with_noise else 0.0, likely, bounds))
        given = [*(entry.value for entry in compiled.entries), noise]
        self._start = np.array(
            [r.start if value is None else value for r, value in zip(ranges, given, strict=True)]
        )
        self._is_origin = np.array([r.role == "origin" for r in ranges])
        self._has_origin = bool(self._is_origin.any())
        self._shift, self._span = np.zeros((2, len(ranges)))
        seen = [0] * len(compiled.leaves)
        for place in np.flatnonzero(self._is_origin):
            entry = compiled.entries[place]
            dim = entry.dims[seen[entry.leaf] if entry.component is None else 0]
            seen[entry.leaf] += 1
            self._shift[place] = scales.shift[dim]
            self._span[place] = scales.span[list(entry.dims)].max()

        slots = self._slots.tolist()
        self._firsts = firsts = [slots.index(slot) for slot in range(self.size)]
        self.roles = np.array([ranges[place].role for place in firsts], dtype=str)
        limits = [
            [self._theta(p, v) for v in (*ranges[p].likely, *ranges[p].bounds)] for p in firsts
        ]
        self.likely_low, self.likely_high, lower, upper = np.reshape(limits, (-1, 4)).T
        self.lower, self.upper = np.minimum(lower, 0.0), np.maximum(upper, 0.0)
        #: θ at the default starts, whatever was given.
        self.default = np.array([self._theta(place, ranges[place].start) for place in firsts])
        #: d(the core's parameter) / dθ.
        self.unit = np.where(self._is_origin, self._span, 1.0)[firsts]
        self.amplitude = self._amplitude(kernel, 0)

    def _theta(self, place: int, value: float) -> float:
        if self._is_origin[place]:
            return float((value - self._start[place]) / self._span[place])
        return math.log(value / self._start[place])

    def theta_of(self, other: Family) -> Floats:
        """θ at the start of another family of the same form."""
        return np.array([self._theta(place, other._start[place]) for place in self._firsts])

    def natural(self, theta: Floats) -> Floats:
        """Rows of values, in the user's units, for θ (..., S)."""
        spread = np.zeros((*theta.shape[:-1], self.size + 1))  # slot −1 reads the zero
        spread[..., :-1] = theta
        spread = spread.take(self._slots, axis=-1)
        values = self._start * np.exp(spread)
        if self._has_origin:
            return np.where(self._is_origin, self._start + self._span * spread, values)
        return values

    def values(self, theta: Floats) -> Floats:
        """The same for the core, whose inputs are shifted."""
        return self.natural(theta) - self._shift if self._has_origin else self.natural(theta)

    def kernel(self, theta: Floats) -> Kernel:
        return self.compiled.with_values(self.natural(theta))

    def noise(self, theta: Floats) -> float:
        return float(self.natural(theta)[-1])

    def table(self, theta: Floats) -> dict[str, Floats]:
        """The free parameters by name, for θ (M, S)."""
        labels, values = [*self.compiled.labels(), "noise_variance"], self.natural(theta)
        return {labels[place]: values[:, place] for place in self._firsts}

    def in_theta(self, gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """The core's derivatives, with respect to θ."""
        if not self._has_origin:
            return gradient, curvature
        return gradient * self.unit, curvature * np.outer(self.unit, self.unit)

    def clip(self, theta: Floats) -> Floats:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def draw(self, uniform: Floats) -> Floats:
        """Starts (..., S) from numbers in [0, 1]. Periods are spread evenly in frequency."""
        theta = self.likely_low + uniform * (self.likely_high - self.likely_low)
        fast, slow = np.exp(-self.likely_low), np.exp(-self.likely_high)
        by_frequency = -np.log(slow + uniform * (fast - slow))
        return self.clip(np.where(self.roles == "period", by_frequency, theta))

    def _range(self, entry: Entry, variance: float) -> Range:
        leaf, dims = self.compiled.leaves[entry.leaf], list(entry.dims)
        span = float(self.scales.span[dims].max())
        gap = min(float(self.scales.gap[dims].max()), span / 4)
        finest = max(min(float(self.scales.finest[dims].min()), span / 10), 1e-8 * span)
        if entry.name == "variance":
            bounds = (1e-3 * NOISE_FLOOR * variance, 2 * _VARIANCE_CEILING * variance)
            return Range("variance", variance, (variance / 5, 3 * variance), bounds)
        if entry.name == "origin":
            middle = float(self.scales.low[dims].mean()) + span / 2
            likely = (middle - 0.7 * span, middle + 0.7 * span)
            return Range("origin", middle, likely, (middle - 5 * span, middle + 5 * span))
        if entry.name == "lengthscale" and isinstance(leaf, Periodic):
            return Range("shape", 1.0, (0.7, 2.0), (0.05, 100.0))
        if entry.name == "lengthscale":
            return Range("lengthscale", span / 4, (gap / 2, 2 * span), (finest / 10, 1e4 * span))
        if entry.name == "period" and entry.value is None:
            fastest = min(max(gap, 2.5 * finest, span / 100), span / 4)
            return Range("period", span / 3, (fastest, span), (finest / 2, 100 * span))
        if entry.name == "alpha":
            return Range("shape", 1.0, (0.3, 5.0), (1e-3, 1e4))
        start = entry.value or 1.0  # a given period, or a parameter of the user's own
        spread = 1.0 if entry.name == "period" else 3.0
        return Range("other", start, (start / spread, start * spread), (1e-8 * start, 1e8 * start))

    def _amplitude(self, kernel: Kernel, first: int) -> Floats | None:
        """The direction in θ that scales the whole kernel, if there is one."""
        if not isinstance(kernel, Sum | Product):
            for entry in self.compiled.entries:
                if (entry.leaf, entry.name) == (first, "variance") and entry.slot >= 0:
                    return np.eye(self.size)[entry.slot]
            return None
        left = self._amplitude(kernel.left, first)
        right = self._amplitude(kernel.right, first + len(kernel.left.leaves()))
        if isinstance(kernel, Product):
            return right if left is None else left
        return None if left is None or right is None else left + right


def _apportion(kernel: Kernel, scales: InputScales, budget: float) -> tuple[Kernel, list[float]]:
    """Share a variance among the leaves. Returns the kernel, with each unset length-scale or
    origin spelt out for each dimension, and each leaf's share in its own units."""
    if isinstance(kernel, Sum):
        left, left_shares = _apportion(kernel.left, scales, budget / 2)
        right, right_shares = _apportion(kernel.right, scales, budget / 2)
        return left + right, left_shares + right_shares
    if isinstance(kernel, Product):
        left, left_shares = _apportion(kernel.left, scales, budget)
        other, leaves = kernel.right, kernel.left.leaves()
        if all("variance" in leaf.parameters and "variance" not in leaf.fixed for leaf in leaves):
            budget = 1.0
            if "variance" in other.parameters and getattr(other, "variance", 0) is None:
                # Only the product of the variances can be learned.
                other = other.replace(variance=1 / _size(other, scales))
                other = other.replace(fixed=(*other.fixed, "variance"))
        else:
            budget /= _size(kernel.left, scales, as_given=True)
        right, right_shares = _apportion(other, scales, budget)
        return left * right, left_shares + right_shares
    n_columns = len(columns_of(kernel, len(scales.span)))
    for name in PER_DIMENSION:
        if name in kernel.parameters and getattr(kernel, name) is None and n_columns > 1:
            kernel = kernel.replace(**{name: [None] * n_columns})
    return kernel, [budget / _size(kernel, scales)]


def _size(kernel: Kernel, scales: InputScales, as_given: bool = False) -> float:
    """The mean of k(x, x) over the inputs' range, for a variance of 1 unless `as_given`."""
    if not as_given:
        if not (isinstance(kernel, Linear) or is_custom(kernel)):
            return 1.0
        if "variance" in kernel.parameters:
            kernel = kernel.replace(variance=1.0)
    x = scales.low + np.linspace(0, 1, 9)[:, None] * scales.span
    if isinstance(kernel, Linear) and None in np.ravel(np.array(kernel.origin)).tolist():
        x, kernel = x - x.mean(axis=0), kernel.replace(origin=0.0)
    size = float(kernel(x).diagonal().mean())
    return size if size > 0 else 1.0
