"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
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

# Length-scales are counted in octaves below the inputs' span. The counts of fits lost are as in
# `maxima`.
_DEFAULT_OCTAVE = 2.0
_LONG_OCTAVES = [-1.5, 0.0, 1.0]  # where the peaks are broad
_STEP = 0.5  # from there on; whole octaves lose 8
_ROUGH_OCTAVES = (0.0, 1.5, 3.0)  # before θ is fitted, a finer mean soaks up the noise
# The scan goes this far unasked. Beyond, it needs many nodes, and so evidence of detail: that finds
# a shared season of 30 cycles, which a fit would otherwise take for noise.
_USUAL_SHORTEST = 4.0
_FEW_ROWS, _SHORTEST_ON_FEW_ROWS = 400, 7.0  # 8 of the 552 with one term, by up to 59
_SMALL_GRID = 64  # is scanned to its end: 4 of those, by up to 3
_MANY_ROWS = 10_000  # on more, any further pass needs evidence
_HOPELESS = 15.0  # nor does it go on unasked after such a fall, which saves a third of its time
_LOG_MULTIPLES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200
_NO_EFFECTS = np.zeros(0)


class Peak(NamedTuple):
    value: float
    mean_theta: Floats
    pooled: Pooled


def has_few_rows(passes: Passes) -> bool:
    """Whether the test for detail has too little power to rule any out. Looking is then cheap."""
    return passes.n_rows <= _FEW_ROWS


def ready_to_scan(passes: Passes, start: Parameters) -> State | None:
    """The E step, on enough nodes for a rough scan where a pass for that alone would be cheap."""
    space, nodes = start.mean_space, passes.nodes(start.mean_space)
    line, _ = next(_lines(space, start.mean_theta[0], rough=True, singly=False))
    basis = nodes.reusable(line[-1:], solves=3) if passes.n_rows <= _MANY_ROWS else None
    try:
        pooled = None if basis is None else Pooled(start, basis, passes.pool(start, basis))
    except UNFACTORABLE:
        return None
    return try_e_step(passes, start, pooled)


def scan_mean(state: State, margin: float, rough: bool = False) -> list[State]:
    """E steps at the peaks of a scan over θ0 that lie within `margin` of the best, best first.
    A `rough` scan takes longer steps, and does not look for detail."""
    passes, parameters = state.passes, state.parameters
    space, one_pass_each = parameters.mean_space, isinstance(state.pooled.basis, Pivots)
    if (
        space.size == 0
        or (one_pass_each and passes.n_rows > _MANY_ROWS)
        or not passes.settings.optimize
    ):
        return []

    @functools.cache
    def detail() -> Floats:
        if rough:
            return np.zeros(FINEST_OCTAVE + 1)
        return unexplained_detail(passes, parameters, state.mean)

    peaks: list[Peak] = []
    for line, octaves in _lines(space, parameters.mean_theta[0], rough, not one_pass_each):
        peaks += _peaks(state, line, octaves, detail)
    peaks.sort(key=lambda peak: -round(peak.value, 6))
    states = (
        try_e_step(passes, replace(parameters, mean_theta=peak.mean_theta[None]), peak.pooled)
        for peak in peaks
        if peak.value >= peaks[0].value - margin
    )
    return [found for found in states if found is not None]


def _lines(
    space: ParameterSpace, theta: Floats, rough: bool, singly: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Rows of θ0 to try in turn, from smooth to rough, with the octaves of their length-scales:
    all the length-scales together, then each alone if `singly`, then each unknown period."""
    scales, spacing = space.slots_of("lengthscale"), space.scales
    resolved = min(max(np.log2(spacing.span) - np.log2(spacing.finest)) + 1.5, FINEST_OCTAVE + 1)
    if rough:
        octaves = np.array([octave for octave in _ROUGH_OCTAVES if octave <= resolved])
    else:
        octaves = np.concatenate([_LONG_OCTAVES, np.arange(2, resolved + _STEP / 2, _STEP)])
    singles = [[slot] for slot in scales] if len(scales) > 1 and singly and not rough else []
    for moved in [scales, *singles]:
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
    passes, parameters = state.passes, state.parameters
    space, nodes = parameters.mean_space, passes.nodes(parameters.mean_space)
    shortened = (space.default - parameters.mean_theta).take(space.slots_of("lengthscale"), axis=1)
    present = min(_DEFAULT_OCTAVE + max(shortened.flat, default=-99) / math.log(2), FINEST_OCTAVE)
    cheap = _SHORTEST_ON_FEW_ROWS if has_few_rows(passes) else _USUAL_SHORTEST
    cheap = np.inf if nodes.grid is not None and len(nodes.grid.nodes) <= _SMALL_GRID else cheap
    line, logs, direction = _multiples(space, line)
    values, multiples = space.values(line), np.exp(logs)
    heights, places = list[float](), list[tuple[float, Pooled]]()
    pooled, reduced = state.pooled, _without_effects(state, state.pooled)
    for place, octave in enumerate(octaves.tolist()):
        theta = line[place : place + 1]
        needs_a_pass = not nodes.covers(pooled.basis, theta)
        costly = needs_a_pass and passes.panel.counts.sum() > _MANY_ROWS
        if heights and (octave > present or costly):
            fall = max(heights) - heights[-1]
            slope = max(heights[-2] - heights[-1], 0) if heights[1:] else 0.0
            is_dear = costly or octave > cheap or (fall > _HOPELESS and not has_few_rows(passes))
            if is_dear and not _may_recover(octave, fall, slope, detail()):
                break
        try:
            if needs_a_pass:  # for some way ahead, where one basis can serve several θ0
                ahead = line[min(place + 2, len(line) - 1) if math.isfinite(octave) else -1]
                basis = nodes.reusable(ahead[None], solves=3) or nodes.choose(theta)
                if costly and basis.approximate:
                    break
                pooled = Pooled(parameters, basis, passes.pool(parameters, basis))
                reduced = _without_effects(state, pooled)
        except UNFACTORABLE:
            break
        objective = _over_multiples(space, reduced, values[place], multiples)
        best = objective.argmax()
        heights.append(objective.item(best))
        places.append((logs.item(best), pooled))
    around = [-math.inf, *heights, -math.inf]
    # The slack keeps rounding from making peaks on a plateau.
    return [
        Peak(heights[place], space.clip(line[place] + log * direction), pooled)
        for place, (log, pooled) in enumerate(places)
        if around[place] + 1e-6 < heights[place] >= around[place + 2] - 1e-6
    ]


def _may_recover(octave: float, fall: float, slope: float, detail: Floats) -> bool:
    """Whether detail further on could make up half of the fall, which goes on by `slope` for each
    octave. Fine bins see coarse detail too, so that is taken off."""
    first, gains = math.floor(max(octave, -FINEST_OCTAVE)), detail.tolist()
    coarse = max(gains[: max(first, 0)], default=0.0)
    return any(
        2 * (gain - coarse) > fall + slope * (later - first)
        for later, gain in enumerate(gains)
        if later >= first
    )


def _without_effects(state: State, pooled: Pooled) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(pooled.statistics))
    return [part.without_effects(variances) for part in pooled.statistics]


def _multiples(space: ParameterSpace, line: Floats) -> tuple[Floats, Floats, Floats]:
    """The line with the kernel at its default size; the logarithms of the multiples of that size
    which are in bounds; and the direction in θ0 that multiplies it."""
    if (direction := space.scale_direction) is None:
        return line, np.zeros(1), np.zeros(space.size)
    line = line - (line[0] - space.default)[direction.argmax()] * direction
    least, most = ((bound - line[0])[direction > 0] for bound in (space.lower, space.upper))
    return line, np.minimum(np.maximum(_LOG_MULTIPLES, max(least)), min(most)), direction


def _over_multiples(
    space: ParameterSpace, statistics: list[Statistics], values: Floats, multiples: Floats
) -> Floats:
    """The objective, up to a constant, at each multiple of the mean kernel with these values."""
    factor = _core.prior_factor(space.program, values, statistics[0].nodes, _NO_EFFECTS)
    objective = np.zeros(len(multiples))
    for part in statistics:
        objective += _core.over_multiples(*factor, part.gram, multiples) + part.constant
        if part.missed:
            objective -= 0.5 * part.missed * multiples
    return objective
