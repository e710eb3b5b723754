"""Where a scan over θ0 ends. Short length-scales need many nodes, so it goes on to them only where
they are cheap, or where there is evidence of detail.

Length-scales are counted in octaves below the inputs' span. The benchmark fits that end lower are
counted as in `maxima`.
"""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats
from .._fit.e_step import State
from .._numerics.caching import cached_property
from .._passes.passes import Passes
from .._passes.residuals import FINEST_OCTAVE, unexplained_detail
from .scan_sums import MANY_ROWS

DEFAULT_OCTAVE = 2.0
#: A rise or a fall of this much is no accident of the knots that the sums may be on.
CLEAR_CHANGE = 2.0
# The scan goes this far without evidence of detail. Beyond, it needs many nodes, and so asks for
# evidence. That finds a shared season of 30 cycles, which a fit would otherwise take for noise.
_USUAL_SHORTEST = 4.0
# On few rows it goes further. Without that, 8 of the 552 fits whose kernel has one term end lower,
# by up to 59 in log-likelihood.
_FEW_ROWS = 400
_SHORTEST_ON_FEW_ROWS = 7.0
# A grid this small is scanned to its end. Without that, 4 of those fits end lower, by up to 3.
_SMALL_GRID = 64
# Going on after the objective has fallen this far needs evidence too. That saves a third of the
# scan's time.
_HOPELESS = 15.0
# On so few distinct inputs, the rest of a scan costs less than the test for that evidence.
_TINY_GRID = 40
# After a peak at so fine an octave, no finer one is looked for.
_COSTLY_OCTAVE = 8.0


def has_few_rows(passes: Passes) -> bool:
    """Whether the test for detail has too little power to rule any out. Looking is then cheap."""
    return passes.n_rows <= _FEW_ROWS


class Limits:
    """For the lines of one scan from an E step. A `coarse` scan does not look for detail."""

    def __init__(self, state: State, coarse: bool) -> None:
        self._state = state
        self._is_coarse = coarse
        self._present_octave = _present_octave(state)
        grid = state.passes.nodes(state.parameters.mean_space).grid
        n_inputs = math.inf if grid is None else len(grid.nodes)
        self._last_cheap_octave = _last_cheap_octave(state.passes, n_inputs)
        self._is_quick = has_few_rows(state.passes) or n_inputs <= _TINY_GRID
        #: Up to here, a point that needs no pass is always allowed.
        self.last_sure_octave = self._present_octave
        if self._is_quick:
            cheap = min(self._last_cheap_octave, _COSTLY_OCTAVE)
            self.last_sure_octave = max(self._present_octave, cheap)

    def allow_next(self, octaves: list[float], heights: list[float], needs_a_pass: bool) -> bool:
        """Whether to go on to the next of a line's octaves, after the objective has had these
        heights."""
        passes = self._state.passes
        octave = octaves[len(heights)]
        needs_a_long_pass = needs_a_pass and passes.n_stored_rows > MANY_ROWS
        if not heights or (octave <= self._present_octave and not needs_a_long_pass):
            return True

        highest = max(heights)
        fall = highest - heights[-1]
        if fall > CLEAR_CHANGE and octaves[heights.index(highest)] >= _COSTLY_OCTAVE:
            return False
        is_hopeless = fall > _HOPELESS and not self._is_quick
        if not (needs_a_long_pass or octave > self._last_cheap_octave or is_hopeless):
            return True

        if len(heights) > 1 and heights[-1] > max(heights[:-1]) + CLEAR_CHANGE:
            return True
        slope = max(heights[-2] - heights[-1], 0) if len(heights) > 1 else 0.0
        return _may_recover(octave, fall, slope, self._detail)

    @cached_property
    def _detail(self) -> Floats:
        state = self._state
        if self._is_coarse:
            return np.zeros(FINEST_OCTAVE + 1)
        return unexplained_detail(state.passes, state.parameters, state.mean_alone)


def _present_octave(state: State) -> float:
    """The octave of the shortest length-scale that θ0 has now."""
    parameters = state.parameters
    space = parameters.mean_space
    shortenings = [
        space.default.item(slot) - theta[slot]
        for theta in parameters.mean_theta.tolist()
        for slot in space.slots_of("lengthscale")
    ]
    octave = DEFAULT_OCTAVE + max(shortenings, default=-99) / math.log(2)
    return min(octave, FINEST_OCTAVE)


def _last_cheap_octave(passes: Passes, n_inputs: float) -> float:
    """How far the scan may go without evidence of detail."""
    if n_inputs <= _SMALL_GRID:
        return math.inf
    if has_few_rows(passes):
        return _SHORTEST_ON_FEW_ROWS
    return _USUAL_SHORTEST


def _may_recover(octave: float, fall: float, slope: float, detail: Floats) -> bool:
    """Whether detail further on could make up half of the fall, which goes on by `slope` for each
    octave. Fine bins see coarse detail too, so that is taken off."""
    first = math.floor(max(octave, -FINEST_OCTAVE))
    gains = detail.tolist()
    coarse_gain = max(gains[: max(first, 0)], default=0.0)
    for later in range(max(first, 0), len(gains)):
        expected_fall = fall + slope * (later - first)
        if 2 * (gains[later] - coarse_gain) > expected_fall:
            return True
    return False
