"""Whether a fitted mean has been seen to turn back, and so may be forecast to do so again."""

import numpy as np

from .._fit.e_step import State

_POINTS = 200
# A turn counts once the curve has gone back by this fraction of its range, and by so many of its
# standard errors.
_FRACTION_OF_RANGE = 0.1
_STANDARD_ERRORS = 2.0
_TURNS_OF_A_CYCLE = 2


def shows_a_cycle(state: State) -> bool:
    """For one input."""
    scales = state.passes.scales
    x = scales.shifted(scales.start + np.linspace(0, 1, _POINTS)[:, None] * scales.span)
    posterior = state.posteriors[0].at(x)
    error = np.sqrt(max(np.median(posterior.variance()), 0))
    least = max(_FRACTION_OF_RANGE * np.ptp(posterior.mean), _STANDARD_ERRORS * error)
    return _count_turns(posterior.mean.tolist(), least) >= _TURNS_OF_A_CYCLE


def _count_turns(values: list[float], least: float) -> int:
    """The changes of direction between rises and falls of more than `least`."""
    n_moves = 0
    direction = 0
    lowest = highest = values[0]  # since the last change of direction
    for value in values:
        lowest = min(lowest, value)
        highest = max(highest, value)
        has_risen = direction <= 0 and value - lowest > least
        has_fallen = direction >= 0 and highest - value > least
        if has_risen or has_fallen:
            n_moves += 1
            direction = 1 if has_risen else -1
            lowest = highest = value
    return max(n_moves - 1, 0)
