"""Finding the several maxima of the M step's objective in θ, with the hyper-posterior held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core import maximise
from .._data.ragged import Floats, Ints
from .._fit.e_step import State, e_step, try_e_step
from .._model.scores import Scores
from .._numerics.points import even_points

#: Two points are at one maximum if no entry of θ or θ0 differs by more.
SAME_PLACE = 0.6
_SCREENED_FOR_A_PERIOD = 256
_ENOUGH_TO_KNOW_THE_MEAN = 16  # individuals. Leaving out K̂ then halves the cost
_TOLERANCE, _MOST_STEPS = 0.2, 20
_ONE_RIDGE = 0.3  # maxima that differ by less


def kernel_starts(state: State, margin: float, most: int) -> list[State]:
    """E steps at the distinct maxima that lie within `margin` of the best, best first."""
    passes, parameters, space = state.passes, state.parameters, state.parameters.space
    objective, bounds = _Objective(state), (space.lower, space.upper)
    found = maximise(objective, _starts(objective), bounds, _TOLERANCE, _MOST_STEPS, SAME_PLACE)
    values, kept = found.value.tolist(), list[int]()
    for place in sorted(range(len(values)), key=lambda place: -values[place]):
        if values[place] >= max(values) - margin and all(
            values[other] - values[place] > _ONE_RIDGE
            and np.abs(found.x[other] - found.x[place]).max() > SAME_PLACE
            for other in kept
        ):
            kept.append(place)
    kept = kept[: min(most, passes.outputs.observation.tuning.most_starts)]
    states = (try_e_step(passes, replace(parameters, theta=found.x[place])) for place in kept)
    return [each for each in states if each is not None] or [e_step(passes, parameters)]


class _Objective:
    """At several rows of θ in one pass, which takes each individual once for each of them."""

    def __init__(self, state: State) -> None:
        self.passes, self.parameters = state.passes, state.parameters
        is_known = len(state.passes) >= _ENOUGH_TO_KNOW_THE_MEAN
        self._mean = state.mean.alone() if is_known else state.mean

    def __call__(self, _: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        scores, space = self._scores(theta, 2), self.parameters.space
        derivatives = self._total(scores.gradient), self._total(scores.curvature)
        value = self._total(scores.objective) + [space.log_prior(row) for row in theta]
        return value, *space.with_prior(theta, *derivatives)

    def at_best_multiple(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each row moved to the best multiple of its Ψ, which is the mean square; and its value."""
        scores, space, n_rows = self._scores(theta, 0), self.parameters.space, self.passes.n_rows
        value = self._total(scores.objective)
        is_scalable = self.passes.is_settled and self.passes.panel.noise_offsets is None
        if space.overall_direction is not None and is_scalable:
            multiple = self._total(scores.squares * scores.weights)[:, 0] / n_rows
            multiple = np.where(np.isfinite(value) & (multiple > 0), multiple, 1.0)
            value += n_rows / 2 * (multiple - 1 - np.log(multiple))
            theta = space.clip(theta + np.log(multiple)[:, None] * space.overall_direction)
        return theta, value + [space.log_prior(row) for row in theta]

    def _scores(self, theta: Floats, order: int) -> Scores:
        count = len(self.passes)
        members, rows = np.arange(count).repeat(len(theta)), np.concatenate([theta] * count)
        return self.passes.score(self.parameters, self._mean, members, rows, order=order)

    def _total(self, part: Floats) -> Floats:
        return np.add.reduce(part.reshape(len(self.passes), -1, *part.shape[1:]))


def _starts(objective: _Objective) -> Floats:
    """The present θ, and others that are spread evenly. Half as many lose 3 fits, and keeping
    only the likeliest few loses more. Their best multiples save a quarter of the steps."""
    space, present = objective.parameters.space, objective.parameters.theta
    count = max(2 * (space.size - len(space.slots_of("curve"))) - 2, 2)
    spread = even_points(_SCREENED_FOR_A_PERIOD if space.slots_of("period") else count, space.size)
    starts, values = objective.at_best_multiple(np.concatenate([[present], space.draw(spread)]))
    return starts if len(spread) == count else starts[[0, *1 + np.argsort(-values[1:])[:count]]]
