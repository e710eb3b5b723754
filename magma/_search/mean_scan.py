"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats
from .._fit.e_step import UNFACTORABLE, Pooled, State, try_e_step
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._passes.bases import Pivots
from .._passes.passes import Passes
from .._passes.residuals import FINEST_OCTAVE
from .scan_limits import DEFAULT_OCTAVE, Limits
from .scan_sums import MANY_ROWS, Sums, pooled_ahead

# Length-scales are counted in octaves below the inputs' span. Peaks are broad at long ones, so
# these few octaves are enough there.
_LONG_OCTAVES = [-1.5, 0.0, 1.0]
# The step between the later octaves. With whole octaves, 8 benchmark fits end lower.
_STEP = 0.5
# A coarse scan stops early, because before θ is fitted a finer mean would absorb the noise.
_COARSE_OCTAVES = (0.0, 1.5, 3.0)
_LOG_MULTIPLES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200


class Peak(NamedTuple):
    value: float  # the sum of the hyper-posteriors' log-likelihoods
    mean_theta: Floats
    pooled: Pooled | None  # None if the sums were only close


def ready_to_scan(passes: Passes, start: Parameters) -> State | None:
    """The E step, on enough nodes for a coarse scan where a pass for that alone would be cheap."""
    space = start.mean_space
    nodes = passes.nodes(space)
    line, _ = next(_lines(space, start.mean_theta[0], coarse=True, singly=False))
    basis = None
    if passes.n_rows <= MANY_ROWS:
        basis = nodes.reusable(line[-1:], solves=3)
    if basis is None:
        return try_e_step(passes, start, None)
    try:
        pooled = Pooled(start, basis, passes.pool(start, basis))
    except UNFACTORABLE:
        return None
    return try_e_step(passes, start, pooled)


def scan_mean(state: State, margin: float, coarse: bool = False) -> list[State]:
    """E steps at the `peaks_of_scan`."""
    states = (at_peak(state, peak) for peak in peaks_of_scan(state, margin, coarse))
    return [each for each in states if each is not None]


def at_peak(state: State, peak: Peak) -> State | None:
    parameters = state.parameters.with_mean_theta(peak.mean_theta[None])
    return try_e_step(state.passes, parameters, peak.pooled)


def peaks_of_scan(state: State, margin: float, coarse: bool = False) -> list[Peak]:
    """The peaks over θ0 that lie within `margin` of the best, best first. A `coarse` scan takes
    longer steps, and does not look for detail."""
    passes = state.passes
    parameters = state.parameters
    space = parameters.mean_space
    if space.size == 0 or not passes.settings.optimize:
        return []
    # Pivots hold for one θ0 only, so each point of the scan then costs a pass over the data.
    one_pass_each = isinstance(state.pooled.basis, Pivots)
    if one_pass_each and passes.n_rows > MANY_ROWS:
        return []

    limits = Limits(state, coarse)
    peaks: list[Peak] = []
    for line, octaves in _lines(space, parameters.mean_theta[0], coarse, singly=not one_pass_each):
        peaks += _peaks(state, line, octaves, limits)
    peaks.sort(key=lambda peak: -round(peak.value, 6))
    return [peak for peak in peaks if peak.value >= peaks[0].value - margin]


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
    shortenings = np.array([math.log(2) * (octave - DEFAULT_OCTAVE) for octave in wanted])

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


def _peaks(state: State, line: Floats, octaves: Floats, limits: Limits) -> list[Peak]:
    """The local maxima along a line, as far as the limits let it go."""
    space = state.parameters.mean_space
    nodes = state.passes.nodes(space)
    line, log_multiples, direction = _multiples(space, line)
    values = space.values(line)
    multiples = np.exp(log_multiples)

    sums = Sums.exact(state, state.pooled)
    heights: list[float] = []  # the objective at each point, at its best multiple
    visited: list[tuple[float, Sums]] = []  # that multiple's logarithm, and the sums used
    listed = octaves.tolist()
    while (place := len(heights)) < len(listed):
        point = line[place : place + 1]
        needs_a_pass = not sums.hold_for(nodes, point, listed[place])
        if needs_a_pass and heights:
            sums = sums.stretched(nodes, space.scales.span.item(0))
            needs_a_pass = not sums.hold_for(nodes, point, listed[place])
        if not limits.allow_next(listed, heights, needs_a_pass):
            break
        if needs_a_pass:
            further = pooled_ahead(state, line[place:], octaves[place:])
            if further is None:
                break
            sums = further
        # The core also takes the next points, if they are allowed whatever this one's height.
        end = place + 1
        while end < len(listed) and listed[end] <= limits.last_sure_octave:
            if not sums.hold_for(nodes, line[end : end + 1], listed[end]):
                break
            end += 1
        for height, best in sums.best_multiples(space, values[place:end], multiples):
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


def _towards_top(heights: list[float], place: int) -> tuple[int, float]:
    """The higher neighbour of a peak, and the fraction of the way to it at which the parabola
    through the three has its top."""
    before, height, after = heights[place - 1 : place + 2]
    fraction = abs(after - before) / max(2 * (2 * height - before - after), 1e-6)
    return place + 1 if after > before else place - 1, min(fraction, 0.5)


def _local_maxima(heights: list[float]) -> Iterator[int]:
    """Their places. The slack keeps rounding from making peaks on a plateau."""
    padded = [-math.inf, *heights, -math.inf]
    for place, height in enumerate(heights):
        before = padded[place]
        after = padded[place + 2]
        if height > before + 1e-6 and height >= after - 1e-6:
            yield place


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
