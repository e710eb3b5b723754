"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._fit.e_step import UNFACTORABLE, Pooled, State, try_e_step
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._model.statistics import Statistics
from .._passes.bases import Pivots
from .._passes.passes import Passes
from .._passes.residuals import FINEST_OCTAVE, unexplained_detail

# Length-scales are counted in octaves below the inputs' span. The benchmark fits that end lower
# are counted as in `maxima`.
_DEFAULT_OCTAVE = 2.0
# Peaks are broad at long length-scales, so these few octaves are enough there.
_LONG_OCTAVES = [-1.5, 0.0, 1.0]
# The step between the later octaves. With whole octaves, 8 benchmark fits end lower.
_STEP = 0.5
# A coarse scan stops early, because before θ is fitted a finer mean would absorb the noise.
_COARSE_OCTAVES = (0.0, 1.5, 3.0)
# The scan goes this far without evidence of detail. Beyond, it needs many nodes, and so asks for
# evidence. That finds a shared season of 30 cycles, which a fit would otherwise take for noise.
_USUAL_SHORTEST = 4.0
# On few rows it goes further. Without that, 8 of the 552 fits whose kernel has one term end lower,
# by up to 59 in log-likelihood.
_FEW_ROWS = 400
_SHORTEST_ON_FEW_ROWS = 7.0
# A grid this small is scanned to its end. Without that, 4 of those fits end lower, by up to 3.
_SMALL_GRID = 64
# On more rows than this, any further pass over the data needs evidence of detail.
_MANY_ROWS = 10_000
# So does going on after the objective has fallen this far. That saves a third of the scan's time.
_HOPELESS = 15.0
_LOG_MULTIPLES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200


class Peak(NamedTuple):
    value: float
    mean_theta: Floats
    pooled: Pooled


def has_few_rows(passes: Passes) -> bool:
    """Whether the test for detail has too little power to rule any out. Looking is then cheap."""
    return passes.n_rows <= _FEW_ROWS


def ready_to_scan(passes: Passes, start: Parameters) -> State | None:
    """The E step, on enough nodes for a coarse scan where a pass for that alone would be cheap."""
    space = start.mean_space
    nodes = passes.nodes(space)
    line, _ = next(_lines(space, start.mean_theta[0], coarse=True, singly=False))
    basis = None
    if passes.n_rows <= _MANY_ROWS:
        basis = nodes.reusable(line[-1:], solves=3)
    if basis is None:
        return try_e_step(passes, start, None)
    try:
        pooled = Pooled(start, basis, passes.pool(start, basis))
    except UNFACTORABLE:
        return None
    return try_e_step(passes, start, pooled)


def scan_mean(state: State, margin: float, coarse: bool = False) -> list[State]:
    """E steps at the peaks of a scan over θ0 that lie within `margin` of the best, best first.
    A `coarse` scan takes longer steps, and does not look for detail."""
    passes = state.passes
    parameters = state.parameters
    space = parameters.mean_space
    if space.size == 0 or not passes.settings.optimize:
        return []
    # Pivots hold for one θ0 only, so each point of the scan then costs a pass over the data.
    one_pass_each = isinstance(state.pooled.basis, Pivots)
    if one_pass_each and passes.n_rows > _MANY_ROWS:
        return []

    @functools.cache
    def detail() -> Floats:
        if coarse:
            return np.zeros(FINEST_OCTAVE + 1)
        return unexplained_detail(passes, parameters, state.mean_alone)

    peaks: list[Peak] = []
    for line, octaves in _lines(space, parameters.mean_theta[0], coarse, singly=not one_pass_each):
        peaks += _peaks(state, line, octaves, detail)
    peaks.sort(key=lambda peak: -round(peak.value, 6))

    states = []
    for peak in peaks:
        if peak.value >= peaks[0].value - margin:
            at_peak = parameters.with_mean_theta(peak.mean_theta[None])
            found = try_e_step(passes, at_peak, peak.pooled)
            if found is not None:
                states.append(found)
    return states


def _lines(
    space: ParameterSpace, theta: Floats, coarse: bool, singly: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Rows of θ0 to try in turn, from long length-scales to short ones, with their octaves:
    all the length-scales together, then each alone if `singly`, then each unknown period."""
    octaves_spanned = max(np.log2(space.scales.span) - np.log2(space.scales.finest))
    last_octave = min(octaves_spanned + 1.5, FINEST_OCTAVE + 1)
    if coarse:
        octaves = np.array([octave for octave in _COARSE_OCTAVES if octave <= last_octave])
    else:
        shorter = np.arange(2, last_octave + _STEP / 2, _STEP)
        octaves = np.concatenate([_LONG_OCTAVES, shorter])

    lengthscales = space.slots_of("lengthscale")
    moved_together = [lengthscales]
    if len(lengthscales) > 1 and singly and not coarse:
        moved_together += [[slot] for slot in lengthscales]
    for moved in moved_together:
        line = theta[None].repeat(len(octaves) if moved else 1, axis=0)
        for slot in moved:
            line[:, slot] = space.default[slot] - math.log(2) * (octaves - _DEFAULT_OCTAVE)
        yield space.clip(line), octaves[: len(line)]
    for slot in space.slots_of("period"):
        line = np.tile(theta, (_PERIODS, 1))
        line[:, slot] = space.draw(np.linspace(1, 0, _PERIODS)[:, None])[:, slot]
        yield line, np.full(_PERIODS, -np.inf)


def _peaks(state: State, line: Floats, octaves: Floats, detail: Callable[[], Floats]) -> list[Peak]:
    """The local maxima along a line. Short length-scales need many nodes, so it goes on to them
    only where they are cheap, or where the residuals show enough detail."""
    passes = state.passes
    parameters = state.parameters
    space = parameters.mean_space
    nodes = passes.nodes(space)
    present_octave = _present_octave(parameters)
    last_cheap_octave = _last_cheap_octave(passes, space)
    line, log_multiples, direction = _multiples(space, line)
    values = space.values(line)
    multiples = np.exp(log_multiples)

    pooled = state.pooled
    reduced = _without_effects(state, pooled)
    heights: list[float] = []  # the objective at each point, at its best multiple
    visited: list[tuple[float, Pooled]] = []  # that multiple's logarithm, and the statistics used
    for place, octave in enumerate(octaves.tolist()):
        theta = line[place : place + 1]
        needs_a_pass = not nodes.covers(pooled.basis, theta)
        needs_a_long_pass = needs_a_pass and passes.panel.counts.sum() > _MANY_ROWS

        if heights and (octave > present_octave or needs_a_long_pass):
            fall = max(heights) - heights[-1]
            slope = 0.0
            if len(heights) > 1:
                slope = max(heights[-2] - heights[-1], 0)
            is_hopeless = fall > _HOPELESS and not has_few_rows(passes)
            needs_evidence = needs_a_long_pass or octave > last_cheap_octave or is_hopeless
            if needs_evidence and not _may_recover(octave, fall, slope, detail()):
                break

        if needs_a_pass:
            # Pool for some way ahead, where one basis can serve several θ0.
            ahead = len(line) - 1
            if math.isfinite(octave):
                ahead = min(place + 2, ahead)
            try:
                basis = nodes.reusable(line[ahead][None], solves=3) or nodes.choose(theta)
                if needs_a_long_pass and basis.approximate:
                    break
                pooled = Pooled(parameters, basis, passes.pool(parameters, basis))
                reduced = _without_effects(state, pooled)
            except UNFACTORABLE:
                break

        height, best = _best_multiple(space, reduced, values[place], multiples)
        heights.append(height)
        visited.append((log_multiples.item(best), pooled))

    peaks = []
    for place in _local_maxima(heights):
        log_multiple, pooled = visited[place]
        mean_theta = space.clip(line[place] + log_multiple * direction)
        peaks.append(Peak(heights[place], mean_theta, pooled))
    return peaks


def _present_octave(parameters: Parameters) -> float:
    """The octave of the shortest length-scale that θ0 has now."""
    space = parameters.mean_space
    below_default = space.default - parameters.mean_theta
    shortenings = below_default.take(space.slots_of("lengthscale"), axis=1)
    octave = _DEFAULT_OCTAVE + max(shortenings.flat, default=-99) / math.log(2)
    return min(octave, FINEST_OCTAVE)


def _last_cheap_octave(passes: Passes, space: ParameterSpace) -> float:
    """How far the scan may go without evidence of detail."""
    grid = passes.nodes(space).grid
    if grid is not None and len(grid.nodes) <= _SMALL_GRID:
        return math.inf
    if has_few_rows(passes):
        return _SHORTEST_ON_FEW_ROWS
    return _USUAL_SHORTEST


def _local_maxima(heights: list[float]) -> Iterator[int]:
    """Their places. The slack keeps rounding from making peaks on a plateau."""
    padded = [-math.inf, *heights, -math.inf]
    for place, height in enumerate(heights):
        before = padded[place]
        after = padded[place + 2]
        if height > before + 1e-6 and height >= after - 1e-6:
            yield place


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


def _without_effects(state: State, pooled: Pooled) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(pooled.statistics))
    return [part.without_effects(variances) for part in pooled.statistics]


def _multiples(space: ParameterSpace, line: Floats) -> tuple[Floats, Floats, Floats]:
    """The line with the kernel at its default size; the logarithms of the multiples of that size
    which are in bounds; and the direction in θ0 that multiplies it."""
    direction = space.scale_direction
    if direction is None:
        return line, np.zeros(1), np.zeros(space.size)
    log_size = (line[0] - space.default)[direction.argmax()]
    line = line - log_size * direction
    is_scaled = direction > 0
    least = max((space.lower - line[0])[is_scaled])
    most = min((space.upper - line[0])[is_scaled])
    log_multiples = np.minimum(np.maximum(_LOG_MULTIPLES, least), most)
    return line, log_multiples, direction


def _best_multiple(
    space: ParameterSpace, statistics: list[Statistics], values: Floats, multiples: Floats
) -> tuple[float, int]:
    """The objective, up to a constant, at the best multiple of the mean kernel with these values;
    and that multiple's place."""
    grams = [part.gram for part in statistics]
    missed = sum(part.missed for part in statistics)
    nodes = statistics[0].nodes
    gain, place = _core.best_multiple(space.program, values, nodes, grams, missed, multiples)
    return gain + sum(part.constant for part in statistics), place
