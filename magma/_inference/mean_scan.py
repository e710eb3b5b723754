"""Finding the several maxima of log p(y) in θ0, with the pooled statistics held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._data.ragged import Floats
from .bases import Pivots
from .hyperposterior import MeanPrior
from .problem import UNFACTORABLE, Pooled, Problem, State

# Length-scales are in octaves below the inputs' span.
_LONGEST = -2.0
_USUAL_SHORTEST = 4.0
_STEP = 0.5
_AMPLITUDES = np.arange(-20.0, 12.0, 0.25)
_PERIODS = 200
_SMALL_GRID = 64
# Where each θ0 needs a pass of its own, the scan ends this far below its best.
_HOPELESS = 10.0
_MOST_ROWS_FOR_PASSES = 40_000

_FINEST_OCTAVE = 10
_ROWS_FOR_DETAIL = 50_000
_SIGNIFICANT = 3.0


def scan_mean(
    problem: Problem, state: State, margin: float, look_closely: bool = True
) -> list[State]:
    """E steps at the peaks of a scan over θ0 that lie within `margin` of the best, best first.
    Where each cluster has its own θ0, the one E step at each cluster's best."""
    family, point = problem.mean_family, state.point
    one_pass_each = isinstance(state.pooled.basis, Pivots)
    too_costly = one_pass_each and len(problem.sample.curves.x) > _MOST_ROWS_FOR_PASSES
    if family.size == 0 or too_costly or not problem.setting.optimize:
        return []
    shortest = _shortest_octave(problem, state) if look_closely else _USUAL_SHORTEST
    peaks: list[tuple[Floats, Floats, Pooled]] = []
    for line in _lines(problem, point.mean_theta[0], shortest):
        peaks += _peaks(problem, state, line)
    if not peaks:
        return []
    values = np.array([peak[0] for peak in peaks])
    if len(point.mean_theta) > 1:
        best = values.argmax(axis=0)
        theta = np.array([peaks[place][1][cluster] for cluster, place in enumerate(best)])
        chosen = [(theta, peaks[best.max()][2])]
    else:
        order = np.argsort(-values[:, 0], kind="stable")
        chosen = [peaks[i][1:] for i in order if values[i, 0] >= values.max() - margin]
    states = (problem.attempt(replace(point, mean_theta=theta), known) for theta, known in chosen)
    return [found for found in states if found is not None]


def _lines(problem: Problem, theta: Floats, shortest: float) -> Iterator[Floats]:
    """Rows of θ0 to try in turn, from smooth to rough: all the length-scales together, then each
    alone, then each unknown period."""
    family = problem.mean_family
    scales = np.flatnonzero(family.roles == "lengthscale")
    octaves = np.arange(_LONGEST, shortest + _STEP / 2, _STEP)
    for moved in [scales, *(scales[:, None] if len(scales) > 1 else [])]:
        line = np.tile(theta, (len(octaves) if len(moved) else 1, 1))
        line[:, moved] = family.default[moved] - np.log(2) * (octaves[: len(line), None] - 2)
        yield family.clip(line)
    for moved in np.flatnonzero(family.roles == "period"):
        line = np.tile(theta, (_PERIODS, 1))
        line[:, moved] = family.draw(np.linspace(0, 1, _PERIODS)[:, None])[:, moved]
        yield line


def _peaks(problem: Problem, state: State, line: Floats) -> list[tuple[Floats, Floats, Pooled]]:
    """The local maxima along a line: for each, the value and θ0 of each row of θ0."""
    point, nodes = state.point, problem.sample.nodes
    found = []
    pooled = state.pooled
    try:
        if not isinstance(nodes.choose(line[-1:], len(line)), Pivots):
            pooled = problem.pool(replace(point, mean_theta=line[-1:]), pooled, len(line))
        whole = nodes.covers(pooled.basis, line[-1:])
        for theta in line:
            if not whole:
                pooled = problem.pool(replace(point, mean_theta=theta[None]), pooled)
            found.append((*_profile(problem, pooled, theta, len(point.mean_theta)), pooled))
            best = max(values.sum() for values, _, _ in found)
            if not whole and found[-1][0].sum() < best - _HOPELESS:
                break
    except UNFACTORABLE:
        if not found:
            return []
    values = np.pad([peak[0] for peak in found], ((1, 1), (0, 0)), constant_values=-np.inf)
    # The slack keeps rounding from making peaks on a plateau.
    is_peak = (values[1:-1] > values[:-2] + 1e-6) & (values[1:-1] >= values[2:] - 1e-6)
    return [found[place] for place in np.flatnonzero(is_peak.any(axis=1))]


def _profile(problem: Problem, pooled: Pooled, theta: Floats, rows: int) -> tuple[Floats, Floats]:
    """The objective (rows) at the best multiple v of the kernel, and θ0 (rows, S0) there.

    With the level integrated out, Lᵀ Λ L = Q diag(λ) Qᵀ and β = Qᵀ Lᵀ b, the objective is
    ½ Σ (v β² / (1 + v λ) − log(1 + v λ)) and a constant: every v for one decomposition.
    """
    family, level = problem.mean_family, problem.setting.level_variance
    steps = np.zeros((1, family.size))
    if family.amplitude is not None:
        theta = theta - (theta - family.default)[family.amplitude.argmax()] * family.amplitude
        steps = _AMPLITUDES[:, None] * family.amplitude
        steps = steps[(family.clip(theta + steps) == theta + steps).all(axis=1)]
        steps = steps if len(steps) else np.zeros((1, family.size))
    multiples = np.exp(steps.sum(axis=1) / max(np.sum(family.amplitude != 0), 1))
    factor = MeanPrior(family.program, family.values(theta), pooled.basis.nodes, 0).factor[:-1, :-1]
    values = np.empty((len(pooled.statistics), len(steps)))
    for cluster, statistics in enumerate(pooled.statistics):
        gram = statistics.gram
        pull, shrink = gram[-2, :-2] @ factor, level / (1 + level * gram[-2, -2])
        inner = factor.T @ gram[:-2, :-2] @ factor - shrink * pull[:, None] * pull
        spectrum, directions = np.linalg.eigh(inner)
        beta = (gram[-1, :-2] @ factor - shrink * gram[-1, -2] * pull) @ directions
        spread = 1 + multiples[:, None] * np.maximum(spectrum, 0)
        fit = multiples * ((beta**2 / spread).sum(axis=1) - statistics.missed)
        fit += shrink * gram[-1, -2] ** 2 - np.log1p(level * gram[-2, -2])
        values[cluster] = statistics.constant + 0.5 * (fit - np.log(spread).sum(axis=1))
    values = values if rows > 1 else values.sum(axis=0)[None]
    return values.max(axis=1), theta + steps[values.argmax(axis=1)]


def _shortest_octave(problem: Problem, state: State) -> float:
    """How short a length-scale to scan down to. Short ones need many nodes, so they are tried only
    where the residuals of different individuals agree within narrow bins of the inputs."""
    sample, family = problem.sample, problem.mean_family
    scales, curves = family.scales, sample.curves
    resolved = float(np.log2(scales.span / scales.finest).max()) + 1.5
    grid = sample.nodes.grid
    if grid is not None and len(grid.nodes) <= _SMALL_GRID:
        return min(resolved, 2 * _FINEST_OCTAVE)
    is_scale = family.roles == "lengthscale"
    present = 2 + (family.default - state.point.mean_theta)[:, is_scale].max(initial=-9) / np.log(2)

    members = np.arange(0, curves.size, -(-int(curves.counts.sum()) // _ROWS_FOR_DETAIL))
    alpha, theta = np.zeros(len(curves.y)), state.point.theta
    problem.score(state, members, theta if theta.ndim == 1 else theta[members], alpha=alpha)
    rows = curves.select(members).rows()
    root = np.repeat(np.sqrt(sample.weights[members, 0]), curves.counts[members])
    alpha, octave = alpha[rows], _USUAL_SHORTEST
    for column in ((curves.x[rows] + scales.shift - scales.low) / scales.span).T:
        bins = (np.clip(column, 0, 1) * (2**_FINEST_OCTAVE - 1e-3)).astype(np.int64)
        sums = np.bincount(bins, alpha * root, 2**_FINEST_OCTAVE)
        squares = np.bincount(bins, alpha**2, 2**_FINEST_OCTAVE)
        evidence = []
        while len(sums) >= 2**_USUAL_SHORTEST:
            spread = np.sqrt(2 * squares @ squares)
            evidence.append((sums @ sums - squares.sum()) / spread if spread > 0 else 0)
            sums, squares = sums[::2] + sums[1::2], squares[::2] + squares[1::2]
        if max(evidence) > _SIGNIFICANT:
            octave = max(octave, _FINEST_OCTAVE - int(np.argmax(evidence)) + 1.0)
    return min(max(octave, min(present + 1, _FINEST_OCTAVE)), resolved)
