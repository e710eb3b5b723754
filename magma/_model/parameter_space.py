"""A kernel's free parameters as a vector θ."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from .. import _core
from .._data.ragged import Floats
from ..kernels import Constant, Interpolated, Kernel, NoiseCurve, Product
from ..kernels._adaptive import Curve
from ..kernels._compiled import CompiledKernel
from ..kernels._values import Code
from .ranges import apportion, at_least, noise_range, range_of
from .scales import InputScales

# Prior standard deviations for a curve's log values: of the step between neighbours, and of their
# mean, which the kernel's own variance or length-scale would otherwise make redundant.
_CURVE_STEP, _CURVE_MEAN = 0.4, 0.05
# The last value holds for all later inputs, yet few rows inform it, so a curve ends nearly flat.
# On the real panels, that takes an eighth off the error of forecasts of the future.
_LAST_STEP = 0.02


class ParameterSpace:
    """The kernels that fitting can reach from `kernel`.

    A value is start · exp(θ), or start + span · θ for an origin, so θ = 0 is the start exactly
    and θ has no units. With `with_noise`, the noise variance is the last parameter. `weak_prior`
    gives some roles a Gaussian prior: a mean, relative to the default start, and a deviation. With
    a `group_prior`, the kernel is k0 + k_g, and that prior is k_g's. `shortest` bounds the
    length-scales of each input from below.
    """

    def __init__(
        self,
        kernel: Kernel,
        scales: InputScales,
        variance: float,
        noise: float | None = None,
        with_noise: bool = False,
        weak_prior: Mapping[str, tuple[float, float]] | None = None,
        group_prior: Mapping[str, tuple[float, float]] | None = None,
        shortest: Floats | None = None,
    ) -> None:
        self.group_prior = group_prior
        self.given, self.scales, self.variance = kernel, scales, variance
        self.weak_prior, self._with_noise = weak_prior or {}, with_noise
        #: Those of a mean kernel that is `Interpolated`. The passes see to them, not the program.
        self.knots: Floats | None = None
        if isinstance(kernel, Interpolated) and not with_noise:
            if len(scales.span) > 1:
                raise ValueError("Interpolated needs one input column")
            self.knots = np.subtract(kernel.knots or (), scales.shift[0])
            kernel = kernel.kernel
        kernel, variances = apportion(kernel, scales, variance / 2)
        self.compiled = compiled = CompiledKernel(
            kernel, len(scales.span), with_noise, scales.shift
        )
        self.program, self.size, self._slots = compiled.program, compiled.n_slots, compiled.slots

        leaves = compiled.leaves
        ranges = [range_of(leaves[e.leaf], e, scales, variances[e.leaf]) for e in compiled.entries]
        if shortest is not None:
            ranges = [
                at_least(own, leaves[entry.leaf], shortest[list(entry.dims)].min())
                for own, entry in zip(ranges, compiled.entries, strict=True)
            ]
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
        self._to_entries = (self._slots == np.arange(self.size)[:, None]) * 1.0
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

    @cached_property
    def overall_direction(self) -> Floats | None:
        """The direction in θ that scales the kernel and the noise alike, if there is one."""
        if self.scale_direction is None or not self.slots_of("noise"):
            return None
        return self.scale_direction + (self.roles == "noise")

    def slots_of(self, role: str) -> list[int]:
        return [slot for slot, own in enumerate(self.roles.tolist()) if own == role]

    def _theta(self, place: int, value: float) -> float:
        if self._is_origin[place]:
            return float((value - self._start[place]) / self._span[place])
        return math.log(value / self._start[place])

    def theta_of(self, other: ParameterSpace) -> Floats:
        """θ at the start of another space of the same form."""
        return np.array([self._theta(place, other._start[place]) for place in self._firsts])

    def inherited(self, other: ParameterSpace, theta: Floats) -> Floats:
        """θ with the values that the other space's θ gives to parameters of the same names."""
        theirs, labels = other.table(theta[None]), list(self.table(np.zeros((1, self.size))))
        pairs = zip(self._firsts, labels, strict=True)
        return self.clip(
            np.array([self._theta(p, theirs[n][0]) if n in theirs else 0.0 for p, n in pairs])
        )

    def with_curves_held(self, theta: Floats) -> ParameterSpace:
        """A space that starts at θ, and in which the curves stay as they are there."""
        kernel = self.kernel(theta)
        leaves = (k.replace(fixed="values") if isinstance(k, Curve) else k for k in kernel.leaves())
        return ParameterSpace(
            kernel._with_leaves(leaves), self.scales, self.variance, self.noise(theta), True
        )

    def natural(self, theta: Floats) -> Floats:
        """Rows of values, in the user's units, for θ (..., S)."""
        spread = theta.dot(self._to_entries)
        values = self._start * np.exp(spread)
        if self._has_origin:
            return np.where(self._is_origin, self._start + self._span * spread, values)
        return values

    def values(self, theta: Floats) -> Floats:
        """The same for the core, whose inputs are shifted."""
        return self.natural(theta) - self._shift if self._has_origin else self.natural(theta)

    def for_core(self, theta: Floats, scale: Floats | None) -> tuple[_core.Program, Floats]:
        """The program and the rows of values for Ψ at θ (S) or (M, S), times any scales (M)."""
        values = self.values(theta if theta.ndim == 2 else theta[None])
        if scale is None:
            return self.program, values
        scaled = np.empty((len(scale), values.shape[1] + 1))
        scaled[:, 0], scaled[:, 1:-1], scaled[:, -1] = scale, values[:, :-1], scale * values[:, -1]
        return self._scaled_program, scaled

    @cached_property
    def _scaled_program(self) -> _core.Program:
        kernel, scales = Constant(1.0, fixed="variance") * self.compiled.kernel, self.scales
        return CompiledKernel(kernel, len(scales.span), self._with_noise, scales.shift).program

    @cached_property
    def halves(self) -> list[CompiledKernel]:
        """k0 and k_g. Their values, and their slots, lie end to end in the whole kernel's."""
        n_dims, shift = len(self.scales.span), self.scales.shift
        return [CompiledKernel(half, n_dims, False, shift) for half in self.compiled.kernel._parts]

    def noise_shape(self, theta: Floats, x: Floats) -> Floats | float:
        """e(t)² at shifted inputs."""
        curve = self.compiled.noise_curve
        return 1.0 if curve < 0 else self.program.curve(self.values(theta), curve, x) ** 2

    @cached_property
    def prior(self) -> tuple[Floats, Floats] | None:
        """The mean (S) and the precision (S, S) of θ's Gaussian prior, if any entry has one."""
        if not (self.weak_prior or self.group_prior or self.slots_of("curve")):
            return None
        mean, precision = self.default.copy(), np.zeros((self.size, self.size))
        for slot, role in enumerate(self.roles):
            is_groups = self.group_prior is not None and slot >= self.halves[0].n_slots
            prior = self.group_prior if is_groups else self.weak_prior
            if prior and "level" in prior and self.is_level(slot):
                role = "level"
            offset, deviation = (prior or {}).get(role, (0.0, math.inf))
            mean[slot], precision[slot, slot] = mean[slot] + offset, deviation**-2
        entries = [self.compiled.entries[p] for p in self._firsts[: self.size - self._with_noise]]
        curves = [entry for entry in entries if self.roles[entry.slot] == "curve"]
        for leaf in {entry.leaf for entry in curves}:
            slots = [entry.slot for entry in curves if entry.leaf == leaf]
            steps = np.diff(np.eye(len(slots)), axis=0) / _CURVE_STEP
            steps[-1] *= _CURVE_STEP / _LAST_STEP
            precision[np.ix_(slots, slots)] = steps.T @ steps + (len(slots) * _CURVE_MEAN) ** -2
        return (mean, precision) if precision.any() else None

    def is_level(self, slot: int) -> bool:
        """Whether the slot is the variance of a `Constant`, which may have a prior of its own."""
        if self.roles[slot] != "variance":
            return False
        entry = self.compiled.entries[self._firsts[slot]]
        return isinstance(self.compiled.leaves[entry.leaf], Constant)

    def with_weak_prior(self, weak_prior: Mapping[str, tuple[float, float]]) -> ParameterSpace:
        space = copy.copy(self)
        space.weak_prior = weak_prior
        vars(space).pop("prior", None)
        return space

    def log_prior(self, theta: Floats) -> float:
        """Of the rows of θ, up to a constant."""
        if self.prior is None:
            return 0.0
        offset = theta - self.prior[0]
        return -0.5 * float(np.sum(offset @ self.prior[1] * offset))

    def with_prior(
        self, theta: Floats, gradient: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        """A likelihood's derivatives at θ, plus the prior's."""
        if self.prior is None:
            return gradient, curvature
        pull, curvature = (self.prior[0] - theta) @ self.prior[1], curvature + self.prior[1]
        if self.group_prior:
            # Where the prior holds up a variance, the likelihood's slope adds to its curvature.
            # Without that, steps on many groups overshoot, and are half as many again.
            curvature += np.diag(np.maximum(pull, 0) * (self.roles == "variance"))
        return gradient + pull, curvature

    def kernel(self, theta: Floats) -> Kernel:
        kernel = self.compiled.with_values(self.natural(theta))
        return kernel if self.knots is None else self.given._with_parts(kernel)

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
        return gradient * self.unit, curvature * np.outer(
            self.unit, self.unit
        ) if curvature.size else curvature

    def by_group(self, theta: Floats) -> Floats:
        """Each group's θ, in a table for `spreads.of_groups`. Here one row serves them all."""
        return theta[None]

    def in_group(self, theta: Floats, group: int) -> Floats:
        """One group's θ."""
        return theta

    def from_group(self, gradient: Floats, curvature: Floats, group: int) -> tuple[Floats, Floats]:
        """The core's derivatives for one group's individuals, with respect to the whole θ."""
        return self.in_theta(gradient, curvature)

    def clip(self, theta: Floats) -> Floats:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def draw(self, uniform: Floats) -> Floats:
        """Starts (..., S) from numbers in [0, 1]. Periods are spread evenly in frequency."""
        theta = self.likely_low + uniform * (self.likely_high - self.likely_low)
        for slot in self.slots_of("period"):
            fast, slow = np.exp(-self.likely_low[slot]), np.exp(-self.likely_high[slot])
            share = np.broadcast_to(uniform, theta.shape)[..., slot]
            theta[..., slot] = -np.log(slow + share * (fast - slow))
        return self.clip(theta)

    def _scale_direction(self, kernel: Kernel, first: int) -> Floats | None:
        """The direction in θ that scales the whole kernel, if there is one."""
        if isinstance(kernel, NoiseCurve) or kernel._code == Code.WARP:
            return np.zeros(self.size)
        if not kernel._parts:
            for entry in self.compiled.entries:
                if (entry.leaf, entry.name) == (first, "variance") and entry.slot >= 0:
                    return np.eye(self.size)[entry.slot]
            return None
        found = []
        for part in kernel._parts:
            direction = self._scale_direction(part, first)
            found += [] if direction is None else [direction]
            first += len(part.leaves())
        if isinstance(kernel, Product):
            return found[0] if found else None
        return np.sum(found, axis=0) if len(found) == len(kernel._parts) else None
