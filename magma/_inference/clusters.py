"""Variational EM for several mean processes, and its starts."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from .._data.ragged import Floats
from .em import JointSpace, Run, climb
from .family import Family
from .linalg import softmax
from .maxima import quick_run
from .mean_scan import scan_mean
from .passes import score
from .problem import Point, Problem, Sample, State
from .ranking import penalty

_ALL = slice(None)
_REFERENCE_INPUTS = 12
_K_MEANS_TRIES = 4
_SHORT_RUN = 6
_SURE = 30.0  # log-odds beyond which a membership no longer matters


def fit_clusters(
    single: Run, sample: Sample, count: int, n_restarts: int, random: np.random.Generator
) -> Run:
    """Short runs from several partitions of the sample; the best one is continued there.
    `single` is the fit with one mean process."""
    problem = Problem(sample, single.problem.family)
    point = single.state.point
    curves = _smoothed_curves(problem, problem.expect(point))
    views = [curves, curves - curves.mean(axis=1, keepdims=True), np.diff(curves, axis=1)]
    partitions = [_k_means(view, count, _K_MEANS_TRIES, random) for view in views]
    partitions += [_k_means(views[i % 3], count, 1, random) for i in range(n_restarts)]
    runs = []
    for labels in {labels.tobytes(): labels for labels in partitions}.values():
        state = problem.expect(replace(point, memberships=np.eye(count)[labels]))
        held = climb(problem, state, tol=1.0, max_iter=_SHORT_RUN)
        runs.append(held.then(vary(problem, held.state, _SHORT_RUN)))
    # An empty cluster costs the bound nothing, but such a run answers for fewer clusters.
    best = max(runs, key=lambda run: (_occupied(run), round(run.objective, 3)))
    return _rescanned(best.then(vary(problem, best.state, 3 * _SHORT_RUN)))


def refit_kernel(run: Run, family: Family) -> Run:
    """Another kernel for the individuals, from the memberships of a run."""
    problem = Problem(run.problem.sample, family)
    return vary(problem, quick_run(problem, run.state, 1.0).state, _SHORT_RUN)


def finish_clusters(run: Run, whole: Sample, separate_kernels: bool) -> Run:
    """Carry a run over to all the data, and take it to convergence."""
    problem, state = Problem(whole, run.problem.family), run.state
    if whole is not run.problem.sample:
        state = problem.expect(replace(state.point, memberships=_assign(problem, state)))
    if separate_kernels:
        rows = np.repeat(state.point.mean_theta, len(state.posteriors), axis=0)
        state = problem.expect(replace(state.point, mean_theta=rows), state.pooled)
    first = vary(problem, state, _SHORT_RUN)
    run = _rescanned(run.then(first) if whole is run.problem.sample else first)
    return run.then(vary(problem, run.state))


def vary(problem: Problem, state: State, max_iter: int | None = None) -> Run:
    """Each iteration updates the memberships, and takes one Newton step in θ and θ0.

    Where clusters overlap, the memberships creep along a ridge. So their log-odds and the
    parameters also move on with Nesterov's momentum, which is dropped if the bound would fall.
    """
    setting = problem.setting
    max_iter = min(max_iter or setting.max_iter, setting.max_iter)
    space = JointSpace(problem, state.point, mean_only=False)
    history, ascent, streak = [state.objective], None, 0
    previous: tuple[Floats, Floats] | None = None
    while len(history) < max_iter:
        log_prior = state.point.log_weights()
        scores = problem.score(state, summed=True, log_prior=log_prior)
        if ascent is None:
            ascent = space.ascent(state, scores[2:])
        else:
            x, derivatives = space.vector(state.point)[None], space.derivatives(state, scores[2:])
            ascent.accept(_ALL, x, state.objective, *derivatives, learn=False)
        (x,), _ = ascent.propose()
        odds = scores.objective + log_prior
        odds = np.maximum(odds - odds.max(axis=1, keepdims=True), -_SURE)

        trial, updated = None, replace(state.point, memberships=scores.weights)
        if previous is not None and streak:
            push = streak / (streak + 2)
            ahead = replace(updated, memberships=softmax(odds + push * (odds - previous[1]), 1))
            further = np.clip(x + push * (x - previous[0]), *space.bounds)
            trial = _if_better(problem, space.point(further, ahead), state)
        streak, previous = streak + 1 if trial or not streak else 0, (x, odds)
        trial = trial or _if_better(problem, space.point(x, updated), state)
        if trial is None:
            ascent.reject(_ALL, x[None])
            trial = _if_better(problem, updated, state)
        if trial is None:
            return Run(problem, state, history, True)
        state = trial
        history.append(state.objective)
        setting.report(state.objective)
        if history[-1] - history[max(len(history) - 3, 0)] < 2 * setting.tol:
            return Run(problem, state, history, True)
    return Run(problem, state, history, False)


def penalised_bound(run: Run) -> float:
    """The bound, less the Bayesian information criterion's penalty on the parameters that it does
    not integrate out."""
    point, problem = run.state.point, run.problem
    size = problem.family.size + point.mean_theta.size + len(run.state.posteriors) - 1
    # Clusters' levels are measured from the outputs' mean, which one mean process pays to learn.
    levels = [problem.setting.outputs.level_variance(k) for k in (1, len(run.state.posteriors))]
    centring = 0.5 * math.log(levels[0] / levels[1]) if levels[0] else 0.0
    return run.objective - penalty(size, problem.sample.count) - centring


def _occupied(run: Run) -> int:
    return int((run.problem.weights(run.state.point).sum(axis=0) > 0.5).sum())


def _if_better(problem: Problem, point: Point, state: State) -> State | None:
    trial = problem.attempt(point)
    return trial if trial is not None and trial.objective > state.objective else None


def _rescanned(run: Run) -> Run:
    """The clusters' means may want another length-scale than their average did."""
    for peak in scan_mean(run.problem, run.state, 0)[:1]:
        state = climb(run.problem, peak, mean_only=True).state
        if state.objective > run.objective + 0.1:
            return run.then(vary(run.problem, state, _SHORT_RUN))
    return run


def _assign(problem: Problem, state: State) -> Floats:
    """Memberships for the problem's individuals, from the means that another sample gave."""
    sample, point = problem.sample, state.point
    basis = sample.nodes.choose(point.mean_theta)
    means = np.stack([each.evaluate(basis.nodes).mean for each in state.posteriors], axis=1)
    level = np.array([each.moments()[-1, 0] for each in state.posteriors])
    return score(
        sample.curves,
        problem.family,
        point.theta,
        np.full((sample.curves.size, len(level)), 1 / len(level)),
        basis,
        basis.series(np.vstack([means - level, level]), sample.curves.x),
        sample.chunks(basis),
        problem.setting.workers,
        log_prior=point.log_weights(),
        differentiate=False,
    ).weights


def _smoothed_curves(problem: Problem, state: State) -> Floats:
    """Each individual's posterior departure from the one mean process, k(t, t_i) α_i, at some
    reference inputs t: comparable vectors, whatever the individuals' own inputs."""
    curves, family = problem.sample.curves, problem.family
    alpha = np.zeros(len(curves.y))
    problem.score(state, alpha=alpha)
    rows = curves.rows()
    ordered = curves.x[rows][np.lexsort(curves.x[rows].T[::-1])]
    places = (np.arange(_REFERENCE_INPUTS) + 0.5) * len(ordered) / _REFERENCE_INPUTS
    values = family.values(state.point.theta)
    pulls = family.program.matrix(values, curves.x[rows], ordered[places.astype(int)])
    # A little of the noise's share, for a kernel that has shrunk to nothing.
    pulls = (pulls + 1e-3 * values[-1]) * alpha[rows, None]
    return np.add.reduceat(pulls, np.cumsum(curves.counts) - curves.counts) / family.variance**0.5


def _k_means(
    points: Floats, count: int, tries: int, random: np.random.Generator
) -> np.typing.NDArray[np.int64]:
    """The tightest of some partitions, with clusters numbered by their first member."""
    from scipy.cluster.vq import kmeans2

    points = points + 1e-9 * random.standard_normal(points.shape)  # seeding needs distinct points
    found = []
    for _ in range(tries):
        with warnings.catch_warnings(action="ignore"):  # an empty cluster is reported later
            centres, labels = kmeans2(points, count, minit="++", seed=random, check_finite=False)
        found.append((round(float(((points - centres[labels]) ** 2).sum()), 6), labels))
    labels = min(found, key=lambda pair: pair[0])[1]
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]
