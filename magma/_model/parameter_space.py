"""A kernel's free parameters as a vector θ."""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats
from ..kernels import Kernel, Product, Sum
from ..kernels._compiled import CompiledKernel
from .ranges import apportion, noise_range, range_of
from .scales import InputScales


class ParameterSpace:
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
        kernel, variances = apportion(kernel, scales, variance / 2)
        self.compiled = compiled = CompiledKernel(kernel, len(scales.span), with_noise)
        self.program, self.size, self._slots = compiled.program, compiled.n_slots, compiled.slots

        leaves = compiled.leaves
        ranges = [range_of(leaves[e.leaf], e, scales, variances[e.leaf]) for e in compiled.entries]
        ranges.append(noise_range(variance if with_noise else 0.0))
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
        self.scale_direction = self._scale_direction(kernel, 0)

    def _theta(self, place: int, value: float) -> float:
        if self._is_origin[place]:
            return float((value - self._start[place]) / self._span[place])
        return math.log(value / self._start[place])

    def theta_of(self, other: ParameterSpace) -> Floats:
        """θ at the start of another space of the same form."""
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

    def _scale_direction(self, kernel: Kernel, first: int) -> Floats | None:
        """The direction in θ that scales the whole kernel, if there is one."""
        if not isinstance(kernel, Sum | Product):
            for entry in self.compiled.entries:
                if (entry.leaf, entry.name) == (first, "variance") and entry.slot >= 0:
                    return np.eye(self.size)[entry.slot]
            return None
        left = self._scale_direction(kernel.left, first)
        right = self._scale_direction(kernel.right, first + len(kernel.left.leaves()))
        if isinstance(kernel, Product):
            return right if left is None else left
        return None if left is None or right is None else left + right
