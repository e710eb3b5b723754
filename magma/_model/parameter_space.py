"""A kernel's free parameters as a vector θ."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._numerics.caching import cached_property
from ..kernels import Constant, Interpolated, Kernel, NoiseCurve, Product
from ..kernels._adaptive import Curve
from ..kernels._compiled import CompiledKernel
from ..kernels._values import Code
from .ranges import apportion, at_least, noise_range, range_of
from .scales import InputScales

# Prior standard deviations for a curve's log values: of the step between neighbours, and of their
# mean, which the kernel's own variance or length-scale would otherwise make redundant.
_CURVE_STEP = 0.4
_CURVE_MEAN = 0.05
# The last value holds for all later inputs, yet few rows inform it, so a curve ends nearly flat.
# On the real panels, that takes an eighth off the error of forecasts of the future.
_LAST_STEP = 0.02


class ParameterSpace:
    """The kernels that fitting can reach from `kernel`.

    A value is start · exp(θ), or start + span · θ for an origin, so θ = 0 is the start exactly
    and θ has no units. With `with_noise`, the noise variance is the last parameter. `weak_prior`
    gives some roles a Gaussian prior: a mean, relative to the default start, and a deviation. A key
    such as "Constant.variance" is for one class of kernel. With a `group_prior`, the kernel is
    k0 + k_g, and that prior is k_g's. `shortest` bounds the length-scales of each input from below.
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
        self.given = kernel
        self.scales = scales
        self.variance = variance
        self.weak_prior = weak_prior or {}
        self._with_noise = with_noise
        #: Those of a mean kernel that is `Interpolated`. The passes see to them, not the program.
        self.knots: Floats | None = None
        if isinstance(kernel, Interpolated) and not with_noise:
            if len(scales.span) > 1:
                raise ValueError("Interpolated needs one input column")
            self.knots = np.subtract(kernel.knots or (), scales.shift[0])
            kernel = kernel.kernel
        kernel, variances = apportion(kernel, scales, variance / 2)
        compiled = CompiledKernel(kernel, len(scales.span), with_noise, scales.shift)
        self.compiled = compiled
        self.program = compiled.program
        self.size = compiled.n_slots
        self._slots = compiled.slots

        # The core takes a value for each of the kernel's entries, and then one for the noise.
        ranges = []
        for entry in compiled.entries:
            leaf = compiled.leaves[entry.leaf]
            own = range_of(leaf, entry, scales, variances[entry.leaf])
            if shortest is not None:
                own = at_least(own, leaf, shortest[list(entry.dims)].min())
            ranges.append(own)
        ranges.append(noise_range(variance if with_noise else 0.0))
        given = [*(entry.value for entry in compiled.entries), noise]
        starts = [
            own.start if value is None else value for own, value in zip(ranges, given, strict=True)
        ]
        self._start = np.array(starts, dtype=np.float64)
        self._shifted_start = self._start - compiled.shifts()

        # An origin is measured along one of the inputs, so it needs that input's span.
        spans = [0.0] * len(ranges)
        for place, entry in enumerate(compiled.entries):
            if ranges[place].role == "origin":
                spans[place] = max(map(scales.span.item, entry.dims))
        self._span = np.array(spans)

        # Each free value has a slot in θ. Several may have the same, and the first stands for all.
        slots = self._slots.tolist()
        self._firsts = [slots.index(slot) for slot in range(self.size)]
        roles = [ranges[place].role for place in self._firsts]
        self.roles = np.array(roles, dtype=str)
        self._has_origin = "origin" in roles
        #: d(the core's parameter) / dθ.
        self.unit = np.array([spans[place] or 1.0 for place in self._firsts])

        marks = [(own.start, *own.likely, *own.bounds) for own in ranges]
        default, self.likely_low, self.likely_high, lower, upper = self._theta(np.array(marks).T)
        #: θ at the default starts, whatever was given.
        self.default = default
        # The bounds widen to take in the start, at θ = 0.
        self.lower = np.minimum(lower, 0.0)
        self.upper = np.maximum(upper, 0.0)

    @cached_property
    def scale_direction(self) -> Floats | None:
        """The direction in θ that scales the whole kernel, if there is one."""
        slots = self._scaling_slots(self.compiled.kernel, 0)
        if slots is None:
            return None
        direction = np.zeros(self.size)
        direction[slots] = 1
        return direction

    @cached_property
    def overall_direction(self) -> Floats | None:
        """The direction in θ that scales the kernel and the noise alike, if there is one."""
        if self.scale_direction is None or not self.slots_of("noise"):
            return None
        return self.scale_direction + (self.roles == "noise")

    def slots_of(self, role: str) -> list[int]:
        return self._slots_by_role.get(role, [])

    @cached_property
    def _slots_by_role(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for slot, role in enumerate(self.roles.tolist()):
            found.setdefault(role, []).append(slot)
        return found

    def _theta(self, values: Floats) -> Floats:
        """θ (..., S) at rows of values in the user's units."""
        free = values.take(self._firsts, axis=-1)
        start = self._start.take(self._firsts)
        if not self._has_origin:
            return np.log(free / start)
        is_origin = self.roles == "origin"
        ratios = np.divide(free, start, out=np.ones(free.shape), where=~is_origin)
        return np.where(is_origin, (free - start) / self.unit, np.log(ratios))

    def theta_of(self, other: ParameterSpace) -> Floats:
        """θ at the start of another space of the same form."""
        return self._theta(other._start)

    def inherited(self, other: ParameterSpace, theta: Floats) -> Floats:
        """θ with the values that the other space's θ gives to parameters of the same names. If it
        has one `Constant` and we have several, ours share that variance equally."""
        theirs = dict(zip(other._names, other.natural(theta)[other._firsts].tolist(), strict=True))
        values = self._start.tolist()
        for place, name in zip(self._firsts, self._names, strict=True):
            values[place] = theirs.get(name, values[place])
        if "constant.variance" in theirs:
            levels = [self._firsts[slot] for slot in range(self.size) if self.is_level(slot)]
            for place in levels:
                values[place] = theirs["constant.variance"] / len(levels)
        return self.clip(self._theta(np.array(values)))

    @cached_property
    def _names(self) -> list[str]:
        """One for each slot."""
        labels = [*self.compiled.labels(), "noise_variance"]
        return [labels[place] for place in self._firsts]

    def with_curves_held(self, theta: Floats) -> ParameterSpace:
        """A space that starts at θ, and in which the curves stay as they are there."""
        kernel = self.kernel(theta)
        leaves = (
            leaf.replace(fixed="values") if isinstance(leaf, Curve) else leaf
            for leaf in kernel.leaves()
        )
        held = kernel._with_leaves(leaves)
        return ParameterSpace(held, self.scales, self.variance, self.noise(theta), with_noise=True)

    def with_term(self, theta: Floats, term: Kernel) -> tuple[ParameterSpace, Floats]:
        """The space of θ's kernel plus a term, and the θ in it that has their values."""
        kernel = self.kernel(theta) + term
        space = ParameterSpace(kernel, self.scales, self.variance, self.noise(theta), True)
        return space, np.zeros(space.size)

    def least_kernel(self, theta: Floats) -> tuple[Floats, Floats]:
        """A θ, and a multiple for each group in a table for `of_groups`. Each group's kernel is
        that multiple of this θ's, plus a kernel or nothing."""
        return theta, np.ones(1)

    def natural(self, theta: Floats) -> Floats:
        """Rows of values, in the user's units, for θ (..., S)."""
        return _core.values_at(theta, self._start, self._slots, self._span)

    def values(self, theta: Floats) -> Floats:
        """The same for the core, whose inputs are shifted."""
        return _core.values_at(theta, self._shifted_start, self._slots, self._span)

    def for_core(self, theta: Floats, scale: Floats | None) -> tuple[_core.Program, Floats]:
        """The program and the rows of values for Ψ at θ (S) or (M, S), times any scales (M)."""
        values = self.values(theta if theta.ndim == 2 else theta[None])
        if scale is None:
            return self.program, values
        scaled = np.empty((len(scale), values.shape[1] + 1))
        scaled[:, 0] = scale  # the variance of the constant that multiplies the kernel
        scaled[:, 1:-1] = values[:, :-1]
        scaled[:, -1] = scale * values[:, -1]  # the noise
        return self._scaled_program, scaled

    @cached_property
    def _scaled_program(self) -> _core.Program:
        kernel = Constant(1.0, fixed="variance") * self.compiled.kernel
        scales = self.scales
        return CompiledKernel(kernel, len(scales.span), self._with_noise, scales.shift).program

    @cached_property
    def halves(self) -> list[CompiledKernel]:
        """k0 and k_g. Their values, and their slots, lie end to end in the whole kernel's."""
        n_dims = len(self.scales.span)
        shift = self.scales.shift
        return [CompiledKernel(half, n_dims, False, shift) for half in self.compiled.kernel._parts]

    def noise_shape(self, theta: Floats, x: Floats) -> Floats | float:
        """e(t)² at shifted inputs."""
        curve = self.compiled.noise_curve
        if curve < 0:
            return 1.0
        return self.program.curve(self.values(theta), curve, x) ** 2

    @cached_property
    def prior(self) -> tuple[Floats, Floats] | None:
        """The mean (S) and the precision (S, S) of θ's Gaussian prior, if any entry has one."""
        if not (self.weak_prior or self.group_prior or self.slots_of("curve")):
            return None
        mean = self.default.copy()
        precision = np.zeros((self.size, self.size))
        curves: dict[int, list[int]] = {}  # the slots of each leaf that is a curve
        for slot, role in enumerate(self.roles.tolist()):
            if role == "curve":
                curves.setdefault(self.compiled.entries[self._firsts[slot]].leaf, []).append(slot)
                continue
            by_role = self.weak_prior
            if self.group_prior is not None and slot >= self.halves[0].n_slots:
                by_role = self.group_prior
            of_role = by_role.get(role, (0.0, math.inf))
            offset, deviation = by_role.get(f"{self._leaf_name(slot)}.{role}", of_role)
            mean[slot] += offset
            precision[slot, slot] = deviation**-2
        for slots in curves.values():
            block = slice(slots[0], slots[-1] + 1)
            precision[block, block] = _curve_precision(len(slots))
        if not precision.any():
            return None
        return mean, precision

    def is_level(self, slot: int) -> bool:
        return slot in self.slots_of("variance") and self._leaf_name(slot) == "Constant"

    def _leaf_name(self, slot: int) -> str:
        """The class of the kernel that has this parameter. The noise has none."""
        entries, place = self.compiled.entries, self._firsts[slot]
        if place == len(entries):
            return ""
        return type(self.compiled.leaves[entries[place].leaf]).__name__

    def with_weak_prior(self, weak_prior: Mapping[str, tuple[float, float]]) -> ParameterSpace:
        space = copy.copy(self)
        space.weak_prior = weak_prior
        vars(space).pop("prior", None)
        return space

    def log_prior(self, theta: Floats) -> float:
        """Of the rows of θ, up to a constant."""
        if self.prior is None:
            return 0.0
        return _core.log_gaussian(theta, *self.prior)

    def with_prior(
        self, theta: Floats, gradient: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        """A likelihood's derivatives at θ, plus the prior's."""
        if self.prior is None:
            return gradient, curvature
        return _core.with_gaussian(theta, *self.prior, gradient, curvature)

    def for_newton_step(
        self, theta: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """As `with_prior`, with the `excess_curvature` added."""
        total, curvature = self.with_prior(theta, gradient, information)
        if self.prior is not None:
            curvature.ravel()[:: self.size + 1] += self.excess_curvature(total - gradient)
        return total, curvature

    def excess_curvature(self, pull: Floats) -> Floats:
        """What the average information lacks on its diagonal, near a maximum where the prior has
        this gradient. Along a logarithm, a likelihood's slope adds to its curvature: where a
        variance is held up, or a length-scale is held either way. Without it, steps overshoot, and
        fits to the real panels pool an eighth more often."""
        of_rises, of_falls = self._weights_of_pulls
        return np.maximum(of_rises * pull, of_falls * pull)

    @cached_property
    def _weights_of_pulls(self) -> tuple[Floats, Floats]:
        roles = self.roles.tolist()
        of_rises = [float(role in ("variance", "noise", "lengthscale")) for role in roles]
        of_falls = [-float(role == "lengthscale") for role in roles]
        return np.array(of_rises), np.array(of_falls)

    def kernel(self, theta: Floats) -> Kernel:
        kernel = self.compiled.with_values(self.natural(theta))
        return kernel if self.knots is None else self.given._with_parts(kernel)

    def noise(self, theta: Floats) -> float:
        return float(self.natural(theta)[-1])

    def table(self, theta: Floats) -> dict[str, Floats]:
        """The free parameters by name, for θ (M, S)."""
        values = self.natural(theta)
        return {
            name: values[:, place] for place, name in zip(self._firsts, self._names, strict=True)
        }

    def in_theta(self, gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """The core's derivatives, with respect to θ."""
        if not self._has_origin:
            return gradient, curvature
        if curvature.size:
            curvature = curvature * (self.unit[:, None] * self.unit)
        return gradient * self.unit, curvature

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
            fast = np.exp(-self.likely_low[slot])
            slow = np.exp(-self.likely_high[slot])
            fraction = np.broadcast_to(uniform, theta.shape)[..., slot]
            theta[..., slot] = -np.log(slow + fraction * (fast - slow))
        return self.clip(theta)

    def _scaling_slots(self, kernel: Kernel, first: int) -> list[int] | None:
        """The variances that together scale a part of the kernel, whose first leaf is given."""
        if isinstance(kernel, NoiseCurve) or kernel._code == Code.WARP:
            return []
        if not kernel._parts:
            for entry in self.compiled.entries:
                if entry.leaf == first and entry.name == "variance" and entry.slot >= 0:
                    return [entry.slot]
            return None
        found = []
        for part in kernel._parts:
            slots = self._scaling_slots(part, first)
            if slots is not None:
                found.append(slots)
            first += len(part.leaves())
        # One factor is enough to scale a product, but a sum needs all its terms.
        if isinstance(kernel, Product) and found:
            return found[0]
        if len(found) < len(kernel._parts):
            return None
        return [slot for slots in found for slot in slots]


@functools.cache
def _curve_precision(size: int) -> Floats:
    """Of the logarithms of one curve's values."""
    steps = np.diff(np.eye(size), axis=0) / _CURVE_STEP
    steps[-1] *= _CURVE_STEP / _LAST_STEP
    return steps.T @ steps + (size * _CURVE_MEAN) ** -2
