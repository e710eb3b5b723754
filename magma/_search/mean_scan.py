"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._fit.e_step import UNFACTORABLE, Pooled, State, try_e_step
from .._fit.mean_parameters import with_best_mean
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._model.statistics import Statistics
from .._passes.bases import Pivots
from .._passes.coarse import pool_on_knots
from .._passes.nodes import NodeChooser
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
# A rise or a fall of this much is no accident of the knots. A scan that is rising needs no other
# evidence. One that has passed a peak at so fine an octave does not look for a finer one.
_CLEAR_CHANGE = 2.0
_COSTLY_OCTAVE = 8.0
_LOG_MULTIPLES = np.arange(-20.0, 12.0, 0.25)
_NO_DETAIL = np.zeros(FINEST_OCTAVE + 1)
_PERIODS = 200
_POINTS_AHEAD = 2
# Where an exact basis would need more nodes than this, the scan goes on with straight lines between
# knots. The first of those serve every length-scale up to this octave.
_CHEAP_NODES = 60
_FIRST_KNOTS_OCTAVE = 5.5
_KNOTS_FOR_A_LENGTHSCALE = 1.5


class Peak(NamedTuple):
    value: float
    mean_theta: Floats
    pooled: Pooled | None  # None if the sums were only close


class _Sums(NamedTuple):
    """The statistics for a stretch of a scan: exact ones, or close ones up to some octave."""

    reduced: list[Statistics]  # with the effects integrated out
    pooled: Pooled | None
    last_octave: float = math.inf

    @classmethod
    def exact(cls, state: State, pooled: Pooled) -> _Sums:
        return cls(_without_effects(state, pooled.statistics), pooled)

    def hold_for(self, nodes: NodeChooser, theta: Floats, octave: float) -> bool:
        if self.pooled is None:
            return octave <= self.last_octave
        return nodes.covers(self.pooled.basis, theta)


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

    gains = _NO_DETAIL if coarse else None

    def detail() -> Floats:
        nonlocal gains
        if gains is None:
            gains = unexplained_detail(passes, parameters, state.mean_alone)
        return gains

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
    ends = zip(space.scales.span.tolist(), space.scales.finest.tolist(), strict=True)
    octaves_spanned = max(math.log2(span) - math.log2(finest) for span, finest in ends)
    last_octave = min(octaves_spanned + 1.5, FINEST_OCTAVE + 1)
    if coarse:
        wanted = [octave for octave in _COARSE_OCTAVES if octave <= last_octave]
    else:
        n_shorter = math.ceil((last_octave - 2) / _STEP + 0.5)
        wanted = _LONG_OCTAVES + [2 + step * _STEP for step in range(n_shorter)]
    octaves = np.array(wanted)
    shortenings = np.array([math.log(2) * (octave - _DEFAULT_OCTAVE) for octave in wanted])

    lengthscales = space.slots_of("lengthscale")
    moved_together = [lengthscales]
    if len(lengthscales) > 1 and singly and not coarse:
        moved_together += [[slot] for slot in lengthscales]
    for moved in moved_together:
        line = theta[None].repeat(len(octaves) if moved else 1, axis=0)
        for slot in moved:
            line[:, slot] = space.default.item(slot) - shortenings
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

    sums = _Sums.exact(state, state.pooled)
    heights: list[float] = []  # the objective at each point, at its best multiple
    visited: list[tuple[float, _Sums]] = []  # that multiple's logarithm, and the sums used
    for place, octave in enumerate(octaves.tolist()):
        needs_a_pass = not sums.hold_for(nodes, line[place : place + 1], octave)
        needs_a_long_pass = needs_a_pass and passes.n_stored_rows > _MANY_ROWS

        if heights and (octave > present_octave or needs_a_long_pass):
            fall = max(heights) - heights[-1]
            slope = 0.0
            if len(heights) > 1:
                slope = max(heights[-2] - heights[-1], 0)
            is_hopeless = fall > _HOPELESS and not has_few_rows(passes)
            needs_evidence = needs_a_long_pass or octave > last_cheap_octave or is_hopeless
            is_climbing = len(heights) > 1 and heights[-1] > max(heights[:-1]) + _CLEAR_CHANGE
            if is_climbing and needs_a_long_pass and sums.pooled is state.pooled:
                is_climbing = _top_lies_beyond_the_nodes(state)
            if (
                needs_evidence
                and not is_climbing
                and not _may_recover(octave, fall, slope, detail())
            ):
                break
            if fall > _CLEAR_CHANGE and octaves[heights.index(max(heights))] >= _COSTLY_OCTAVE:
                break

        if needs_a_pass:
            further = _pooled_ahead(state, line[place:], octaves[place:])
            if further is None:
                break
            sums = further

        height, best = _best_multiple(space, sums.reduced, values[place], multiples)
        heights.append(height)
        visited.append((log_multiples.item(best), sums))

    peaks = []
    for place in _local_maxima(heights):
        log_multiple, sums = visited[place]
        mean_theta = line[place] + log_multiple * direction
        if sums.pooled is None and 0 < place < len(heights) - 1:
            # The peak needs a pass of its own, which had better be made at its very top.
            neighbour, fraction = _towards_top(heights, place)
            at_neighbour = line[neighbour] + visited[neighbour][0] * direction
            mean_theta += fraction * (at_neighbour - mean_theta)
        peaks.append(Peak(heights[place], space.clip(mean_theta), sums.pooled))
    return peaks


def _top_lies_beyond_the_nodes(state: State) -> bool:
    """Whether, at the best θ0 that they hold, the next point of a scan would still rise clearly."""
    gradient, _ = with_best_mean(state).mean_derivatives
    slopes = gradient[state.parameters.mean_space.slots_of("lengthscale")]
    return bool(-slopes.sum() * _STEP * math.log(2) > _CLEAR_CHANGE)


def _towards_top(heights: list[float], place: int) -> tuple[int, float]:
    """The higher neighbour of a peak, and the fraction of the way to it at which the parabola
    through the three has its top."""
    before, height, after = heights[place - 1 : place + 2]
    fraction = abs(after - before) / max(2 * (2 * height - before - after), 1e-6)
    return place + 1 if after > before else place - 1, min(fraction, 0.5)


def _pooled_ahead(state: State, line: Floats, octaves: Floats) -> _Sums | None:
    """For the first point of a line, and for some way ahead where one basis can serve several.
    None if the scan must end here."""
    passes = state.passes
    parameters = state.parameters
    nodes = passes.nodes(parameters.mean_space)
    is_long = passes.n_stored_rows > _MANY_ROWS
    ahead = len(line) - 1
    if math.isfinite(octaves[0]):
        ahead = min(_POINTS_AHEAD, ahead)
    try:
        basis = nodes.reusable(line[ahead][None], solves=3)
        is_cheap = basis is not None and (basis is nodes.grid or len(basis.nodes) <= _CHEAP_NODES)
        if not is_cheap and nodes.has_one_lengthscale and len(state.posteriors) == 1:
            # Unless the pass is long, it costs less than the further knots for the points ahead.
            last_octave = max(octaves.item(ahead if is_long else 0), _FIRST_KNOTS_OCTAVE)
            spacing = passes.scales.span.item() * 2**-last_octave / _KNOTS_FOR_A_LENGTHSCALE
            statistics = pool_on_knots(passes, parameters, state.posteriors[0], spacing)
            if statistics is not None:
                return _Sums(_without_effects(state, statistics), None, last_octave)
        basis = basis or nodes.choose(line[:1])
        if is_long and basis.approximate:
            return None
        return _Sums.exact(state, Pooled(parameters, basis, passes.pool(parameters, basis)))
    except UNFACTORABLE:
        return None


def _present_octave(parameters: Parameters) -> float:
    """The octave of the shortest length-scale that θ0 has now."""
    space = parameters.mean_space
    shortenings = [
        space.default.item(slot) - theta[slot]
        for theta in parameters.mean_theta.tolist()
        for slot in space.slots_of("lengthscale")
    ]
    octave = _DEFAULT_OCTAVE + max(shortenings, default=-99) / math.log(2)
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


def _without_effects(state: State, statistics: list[Statistics]) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(statistics))
    return [part.without_effects(variances) for part in statistics]


def _multiples(space: ParameterSpace, line: Floats) -> tuple[Floats, Floats, Floats]:
    """The line with the kernel at its default size; the logarithms of the multiples of that size
    which are in bounds; and the direction in θ0 that multiplies it."""
    direction = space.scale_direction
    if direction is None:
        return line, np.zeros(1), np.zeros(space.size)
    scaled = [slot for slot, step in enumerate(direction.tolist()) if step]
    log_size = line.item(0, scaled[0]) - space.default.item(scaled[0])
    line = line - log_size * direction
    least = max(space.lower.item(slot) - line.item(0, slot) for slot in scaled)
    most = min(space.upper.item(slot) - line.item(0, slot) for slot in scaled)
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
