"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._fit.e_step import UNFACTORABLE, Pooled, State, try_e_step
from .._model.parameter_space import ParameterSpace
from .._model.statistics import Statistics
from .._passes.bases import Pivots
from .._passes.passes import Passes
from .._passes.residuals import FINEST_OCTAVE, unexplained_detail

# Length-scales are counted in octaves below the inputs' span. The counts of fits lost are as in
# `maxima`.
_DEFAULT_OCTAVE = 2.0
_LONG_OCTAVES = [-1.5, 0.0, 1.0]  # where the peaks are broad
_STEP = 0.5  # from there on; whole octaves lose 8
_ROUGH_OCTAVES = np.array([0.0, 1.5, 3.0])  # before θ is fitted, a finer mean soaks up the noise
# The scan goes this far unasked. Beyond, it needs many nodes, and so evidence of detail: that finds
# a shared season of 30 cycles, which a fit would otherwise take for noise.
_USUAL_SHORTEST = 4.0
_FEW_ROWS, _SHORTEST_ON_FEW_ROWS = 400, 7.0  # 8 of the 552 with one term, by up to 59
_SMALL_GRID = 64  # is scanned to its end: 4 of those, by up to 3
_MANY_ROWS = 10_000  # on more, any further pass needs evidence
_HOPELESS = 15.0  # nor does it go on unasked after such a fall, which saves a third of its time
_LOG_MULTIPLES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200


class Peak(NamedTuple):
    value: float
    mean_theta: Floats
    pooled: Pooled


def has_few_rows(passes: Passes) -> bool:
    """Whether the test for detail has too little power to rule any out. Looking is then cheap."""
    return passes.n_rows <= _FEW_ROWS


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
    scales = np.flatnonzero(space.roles == "lengthscale")
    resolved = float((np.log2(space.scales.span) - np.log2(space.scales.finest)).max()) + 1.5
    resolved = min(resolved, FINEST_OCTAVE + 1)
    octaves = np.concatenate([_LONG_OCTAVES, np.arange(2, resolved + _STEP / 2, _STEP)])
    octaves = _ROUGH_OCTAVES[resolved >= _ROUGH_OCTAVES] if rough else octaves
    for moved in [scales, *(scales[:, None] if len(scales) > 1 and singly and not rough else [])]:
        line = np.tile(theta, (len(octaves) if len(moved) else 1, 1))
        shortened = np.log(2) * (octaves[: len(line), None] - _DEFAULT_OCTAVE)
        line[:, moved] = space.default[moved] - shortened
        yield space.clip(line), octaves[: len(line)]
    for moved in np.flatnonzero(space.roles == "period"):
        line = np.tile(theta, (_PERIODS, 1))
        line[:, moved] = space.draw(np.linspace(1, 0, _PERIODS)[:, None])[:, moved]
        yield line, np.full(_PERIODS, -np.inf)


def _peaks(state: State, line: Floats, octaves: Floats, detail: Callable[[], Floats]) -> list[Peak]:
    """The local maxima along a line. Short length-scales need many nodes, so it goes on to them
    only where they are cheap, or where the residuals show enough detail."""
    passes, parameters = state.passes, state.parameters
    space, nodes = parameters.mean_space, passes.nodes(parameters.mean_space)
    shortened = (space.default - parameters.mean_theta)[:, space.roles == "lengthscale"]
    present = min(_DEFAULT_OCTAVE + shortened.max(initial=-99) / np.log(2), FINEST_OCTAVE)
    cheap = _SHORTEST_ON_FEW_ROWS if has_few_rows(passes) else _USUAL_SHORTEST
    cheap = np.inf if nodes.grid is not None and len(nodes.grid.nodes) <= _SMALL_GRID else cheap
    found: list[Peak] = []
    pooled, reduced = state.pooled, _without_effects(state, state.pooled)
    for place, (theta, octave) in enumerate(zip(line, octaves.tolist(), strict=True)):
        needs_a_pass = not nodes.covers(pooled.basis, theta[None])
        costly = needs_a_pass and passes.panel.counts.sum() > _MANY_ROWS
        if found and (octave > present or costly):
            fall = max(peak.value for peak in found) - found[-1].value
            slope = max(found[-2].value - found[-1].value, 0) if found[1:] else 0.0
            is_dear = costly or octave > cheap or (fall > _HOPELESS and not has_few_rows(passes))
            if is_dear and not _may_recover(octave, fall, slope, detail()):
                break
        try:
            if needs_a_pass:  # for some way ahead, where one basis can serve several θ0
                ahead = line[min(place + 2, len(line) - 1) if np.isfinite(octave) else -1]
                basis = nodes.reusable(ahead[None], solves=3) or nodes.choose(theta[None])
                if costly and basis.approximate:
                    break
                pooled = Pooled(parameters, basis, passes.pool(parameters, basis))
                reduced = _without_effects(state, pooled)
        except UNFACTORABLE:
            break
        found.append(Peak(*_best_multiple(space, reduced, theta), pooled))
    values = np.array([-np.inf, *(peak.value for peak in found), -np.inf])
    # The slack keeps rounding from making peaks on a plateau.
    is_peak = (values[1:-1] > values[:-2] + 1e-6) & (values[1:-1] >= values[2:] - 1e-6)
    return [found[place] for place in np.flatnonzero(is_peak)]


def _may_recover(octave: float, fall: float, slope: float, detail: Floats) -> bool:
    """Whether detail further on could make up half of the fall, which goes on by `slope` for each
    octave. Fine bins see coarse detail too, so that is taken off."""
    ahead = np.arange(len(detail)) - np.floor(octave)
    gains = detail[ahead >= 0] - detail[ahead < 0].max(initial=0)
    return bool((2 * gains > fall + slope * ahead[ahead >= 0]).any())


def _without_effects(state: State, pooled: Pooled) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(pooled.statistics))
    return [part.without_effects(variances) for part in pooled.statistics]


def _best_multiple(
    space: ParameterSpace, statistics: list[Statistics], theta: Floats
) -> tuple[float, Floats]:
    """The objective, up to a constant, at the best multiple of the mean kernel; and θ0 there."""
    logs, direction = np.zeros(1), np.zeros(space.size)
    if space.scale_direction is not None:
        direction, moved = space.scale_direction, space.scale_direction > 0
        theta = theta - (theta - space.default)[direction.argmax()] * direction
        least, most = (space.lower - theta)[moved].max(), (space.upper - theta)[moved].min()
        logs = np.minimum(np.maximum(_LOG_MULTIPLES, least), most)
    multiples, nodes, values = np.exp(logs), statistics[0].nodes, np.zeros(len(logs))
    factor, _ = _core.pivoted_cholesky(space.program.matrix(space.values(theta), nodes, nodes))
    for part in statistics:
        values += _core.over_multiples(factor, part.gram, multiples)
        values += part.constant - 0.5 * part.missed * multiples
    best = values.argmax()
    return float(values[best]), space.clip(theta + logs[best] * direction)
