"""Finding the several maxima of the M step's objective in θ, with the hyper-posterior held."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import distance, maximise
from .._data.ragged import Floats, Ints
from .._fit.e_step import State, e_step, try_e_step
from .._numerics.points import even_points

#: Two points are at one maximum if no entry of θ or θ0 differs by more.
SAME_PLACE = 0.6
_SCREENED_FOR_A_PERIOD = 256
# With this many individuals the mean is taken as known. Leaving out K̂ then halves the cost.
_ENOUGH_TO_KNOW_THE_MEAN = 16
_TOLERANCE = 0.2
_MOST_STEPS = 20
# Maxima whose values differ by less than this are taken to lie on one ridge.
_ONE_RIDGE = 0.3


class KernelStarts(NamedTuple):
    states: list[State]  # E steps, best first
    secants: Floats | None  # on the way to the best, where they correct its curvature


def kernel_starts(state: State, margin: float, most: int) -> KernelStarts:
    """The distinct maxima that lie within `margin` of the best."""
    passes = state.passes
    parameters = state.parameters
    objective = _Objective(state)
    bounds = (parameters.space.lower, parameters.space.upper)
    starts = _starts(objective)
    found = maximise(objective, starts, bounds, _TOLERANCE, _MOST_STEPS, SAME_PLACE, margin)
    values = found.value.tolist()

    def is_distinct(place: int, better: int) -> bool:
        if not values[better] - values[place] > _ONE_RIDGE:
            return False
        return distance(found.x[better], found.x[place]) > SAME_PLACE

    kept: list[int] = []
    for place in sorted(range(len(values)), key=lambda place: -values[place]):
        is_within_margin = values[place] >= max(values) - margin
        if is_within_margin and all(is_distinct(place, better) for better in kept):
            kept.append(place)

    most = min(most, passes.outputs.observation.tuning.most_starts)
    states = []
    for place in kept[:most]:
        trial = try_e_step(passes, parameters.with_theta(found.x[place]))
        if trial is not None:
            states.append(trial)
    if not states:
        return KernelStarts([e_step(passes, parameters)], None)
    return KernelStarts(states, found.telling_secants(kept[0], parameters.space.size))


class _Objective:
    """The objective at several rows of θ."""

    def __init__(self, state: State) -> None:
        self.passes = state.passes
        self.parameters = state.parameters
        is_known = len(state.passes) >= _ENOUGH_TO_KNOW_THE_MEAN
        self._mean = state.mean_alone if is_known else state.mean

    def __call__(self, _: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        space = self.parameters.space
        totals = self.passes.totals_at(self.parameters, self._mean, theta, order=2)
        value = totals.objective + [space.log_prior(row) for row in theta]
        return value, *space.with_prior(theta, totals.gradient, totals.curvature)

    def at_best_multiple(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each row moved to the best multiple of its Ψ, which is the mean square; and its value."""
        space = self.parameters.space
        n_rows = self.passes.n_rows
        value, squares, _, _ = self.passes.totals_at(self.parameters, self._mean, theta, order=0)
        is_scalable = self.passes.is_settled and self.passes.panel.noise_offsets is None
        if space.overall_direction is not None and is_scalable:
            multiple = squares / n_rows
            multiple = np.where(np.isfinite(value) & (multiple > 0), multiple, 1.0)
            value += n_rows / 2 * (multiple - 1 - np.log(multiple))
            theta = space.clip(theta + np.log(multiple)[:, None] * space.overall_direction)
        return theta, value + [space.log_prior(row) for row in theta]


def _starts(objective: _Objective) -> Floats:
    """The present θ, and others that are spread evenly.

    With half as many, 3 benchmark fits end lower, and keeping only the likeliest few loses more.
    Moving each to its best multiple saves a quarter of the steps.
    """
    space = objective.parameters.space
    n_outside_curves = space.size - len(space.slots_of("curve"))
    n_wanted = max(2 * n_outside_curves - 2, 2)
    n_screened = _SCREENED_FOR_A_PERIOD if space.slots_of("period") else n_wanted
    others = space.draw(even_points(n_screened, space.size))
    candidates = np.concatenate([[objective.parameters.theta], others])
    starts, values = objective.at_best_multiple(candidates)
    if n_screened == n_wanted:
        return starts
    likeliest_others = 1 + np.argsort(-values[1:])[:n_wanted]
    return starts[[0, *likeliest_others]]
