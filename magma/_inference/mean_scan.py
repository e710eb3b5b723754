"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats
from .bases import Pivots
from .detail import FINEST_OCTAVE, few_rows, unexplained_detail
from .hyperposterior import MeanPrior
from .linalg import eigh
from .problem import UNFACTORABLE, Pooled, Problem, State

# Length-scales are counted in octaves below the inputs' span.
_LONG_OCTAVES = [-1.5, 0.0, 1.0]  # where the peaks are broad; then steps of _STEP
_USUAL_SHORTEST = 4.0
_FINE_SHORTEST = 7.0
# Before θ is fitted, a finer mean than these would soak up the noise.
_ROUGH_OCTAVES = np.array([0.0, 1.5, 3.0])
_STEP = 0.5
_DEFAULT_OCTAVE = 2.0  # of a family's default length-scale
_AMPLITUDES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200
_SMALL_GRID = 64
# Short length-scales need many nodes, so the scan ends once it has fallen this far below its best,
# unless the residuals show enough detail to make up for the fall.
_HOPELESS = 10.0
_RISING = 0.6  # for each octave
# On more rows than this, a further pass needs such evidence.
_MOST_ROWS_FOR_PASSES = 10_000


class Peak(NamedTuple):
    values: Floats  # one for each row of θ0
    theta: Floats
    pooled: Pooled


def scan_mean(problem: Problem, state: State, margin: float, rough: bool = False) -> list[State]:
    """E steps at the peaks of a scan over θ0 that lie within `margin` of the best, best first.
    Where each cluster has its own θ0, the one E step at each cluster's best. A `rough` scan takes
    longer steps, and does not look for detail."""
    family, point = problem.mean_family, state.point
    one_pass_each = isinstance(state.pooled.basis, Pivots)
    too_costly = one_pass_each and len(problem.sample.curves.x) > _MOST_ROWS_FOR_PASSES
    if family.size == 0 or too_costly or not problem.setting.optimize:
        return []
    detail = functools.cache(
        lambda: np.zeros(FINEST_OCTAVE + 1) if rough else unexplained_detail(problem, state)
    )
    peaks = []
    for line, octaves in _lines(problem, point.mean_theta[0], rough, not one_pass_each):
        peaks += _peaks(problem, state, line, octaves, detail)
    if not peaks:
        return []
    values = np.array([peak.values for peak in peaks])
    if len(point.mean_theta) > 1:
        best = values.argmax(axis=0)
        theta = np.array([peaks[place].theta[cluster] for cluster, place in enumerate(best)])
        chosen = [(theta, peaks[best.max()].pooled)]
    else:
        order = np.argsort(-values[:, 0], kind="stable")
        chosen = [peaks[i][1:] for i in order if values[i, 0] >= values.max() - margin]
    states = (problem.attempt(replace(point, mean_theta=theta), known) for theta, known in chosen)
    return [found for found in states if found is not None]


def _lines(
    problem: Problem, theta: Floats, rough: bool, singly: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Rows of θ0 to try in turn, from smooth to rough, with the octaves of their length-scales:
    all the length-scales together, then each alone if `singly`, then each unknown period."""
    family = problem.mean_family
    scales = np.flatnonzero(family.roles == "lengthscale")
    resolved = float(np.log2(family.scales.span / family.scales.finest).max()) + 1.5
    octaves = np.concatenate([_LONG_OCTAVES, np.arange(2, resolved + _STEP / 2, _STEP)])
    octaves = _ROUGH_OCTAVES[resolved >= _ROUGH_OCTAVES] if rough else octaves
    for moved in [scales, *(scales[:, None] if len(scales) > 1 and singly and not rough else [])]:
        line = np.tile(theta, (len(octaves) if len(moved) else 1, 1))
        shortened = np.log(2) * (octaves[: len(line), None] - _DEFAULT_OCTAVE)
        line[:, moved] = family.default[moved] - shortened
        yield family.clip(line), octaves[: len(line)]
    for moved in np.flatnonzero(family.roles == "period"):
        line = np.tile(theta, (_PERIODS, 1))
        line[:, moved] = family.draw(np.linspace(1, 0, _PERIODS)[:, None])[:, moved]
        yield line, np.full(_PERIODS, -np.inf)


def _peaks(
    problem: Problem, state: State, line: Floats, octaves: Floats, detail: Callable[[], Floats]
) -> list[Peak]:
    """The local maxima along a line."""
    point, family, nodes = state.point, problem.mean_family, problem.sample.nodes
    shortened = (family.default - point.mean_theta)[:, family.roles == "lengthscale"]
    present = min(_DEFAULT_OCTAVE + shortened.max(initial=-99) / np.log(2), FINEST_OCTAVE)
    small_grid = nodes.grid is not None and len(nodes.grid.nodes) <= _SMALL_GRID
    # Down to this octave the scan needs no evidence of detail.
    free = np.inf if small_grid else _FINE_SHORTEST if few_rows(problem) else _USUAL_SHORTEST
    large = len(problem.sample.curves.x) > _MOST_ROWS_FOR_PASSES
    found: list[Peak] = []
    pooled, best = state.pooled, -np.inf
    for place, (theta, octave) in enumerate(zip(line, octaves.tolist(), strict=True)):
        costly = large and not nodes.covers(pooled.basis, theta[None])
        if found and (octave > present or costly):
            fall = best - found[-1].values.sum()
            slope = (found[-1].values - found[max(len(found) - 2, 0)].values).sum() / _STEP
            rising = slope > _RISING and fall < _HOPELESS and not costly
            doubtful = fall > _HOPELESS or costly or octave > free
            if doubtful and not rising and not _promising(octave, fall, slope, detail()):
                break
        try:
            if not nodes.covers(pooled.basis, theta[None]):
                # Pool for some way ahead, where one basis can serve several θ0.
                ahead = line[min(place + 2, len(line) - 1) if np.isfinite(octave) else -1][None]
                if nodes.reusable(ahead, 3) is None:
                    ahead = theta[None]
                pooled = problem.pool(replace(point, mean_theta=ahead), solves=3)
            found.append(Peak(*_profile(problem, pooled, theta, len(point.mean_theta)), pooled))
        except UNFACTORABLE:
            break
        best = max(best, found[-1].values.sum())
    if not found:
        return []
    edge = np.full(len(point.mean_theta), -np.inf)
    values = np.array([edge, *(peak.values for peak in found), edge])
    # The slack keeps rounding from making peaks on a plateau.
    is_peak = (values[1:-1] > values[:-2] + 1e-6) & (values[1:-1] >= values[2:] - 1e-6)
    return [found[place] for place in np.flatnonzero(is_peak.any(axis=1))]


def _promising(octave: float, fall: float, slope: float, detail: Floats) -> bool:
    """Whether the detail at some octave ahead could outweigh the scan's fall by then."""
    ahead = np.arange(FINEST_OCTAVE + 1) - np.floor(octave)
    fall_there = fall - min(slope, 0) * np.maximum(ahead - 1, 0)
    further = detail - detail[ahead < 0].max(initial=0)  # fine bins see coarse detail too
    return bool(((ahead >= 0) & (2 * further > fall_there)).any())


def _profile(problem: Problem, pooled: Pooled, theta: Floats, rows: int) -> tuple[Floats, Floats]:
    """The objective (rows) at the best multiple v of the kernel, and θ0 (rows, S0) there.

    With the level integrated out, Lᵀ Λ L = Q diag(λ) Qᵀ and β = Qᵀ Lᵀ b, the objective is
    ½ Σ (v β² / (1 + v λ) − log(1 + v λ)) and a constant: every v for one decomposition.
    """
    family, level = (
        problem.mean_family,
        problem.setting.outputs.level_variance(len(pooled.statistics)),
    )
    logs, direction = np.zeros(1), np.zeros(family.size)
    if family.amplitude is not None:
        direction, moved = family.amplitude, family.amplitude > 0
        theta = theta - (theta - family.default)[direction.argmax()] * direction
        least, most = (family.lower - theta)[moved].max(), (family.upper - theta)[moved].min()
        logs = np.minimum(np.maximum(_AMPLITUDES, least), most)
    multiples = np.exp(logs)
    factor = MeanPrior(family.program, family.values(theta), pooled.basis.nodes, 0).factor[:-1, :-1]
    values = np.empty((len(pooled.statistics), len(logs)))
    for cluster, statistics in enumerate(pooled.statistics):
        gram = statistics.gram
        projected = gram[:, :-2] @ factor
        pull, shrink = projected[-2], level / (1 + level * gram[-2, -2])
        spectrum, directions = eigh(factor.T @ projected[:-2] - shrink * pull[:, None] * pull)
        beta = (projected[-1] - shrink * gram[-1, -2] * pull) @ directions
        spread = 1 + multiples[:, None] * np.maximum(spectrum, 0)
        fit = multiples * ((1 / spread) @ beta**2 - statistics.missed)
        fit += shrink * gram[-1, -2] ** 2 - np.log1p(level * gram[-2, -2])
        values[cluster] = statistics.constant + 0.5 * (fit - np.log(spread).sum(axis=1))
    values = values if rows > 1 else values.sum(axis=0)[None]
    return values.max(axis=1), family.clip(theta + logs[values.argmax(axis=1), None] * direction)
