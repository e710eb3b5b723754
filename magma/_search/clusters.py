"""Starts for several mean processes, and the choice of their number."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from .._data.ragged import Floats, Ints
from .._effects.clusters import Clusters
from .._fit.e_step import State, e_step
from .._fit.em import Fit, em
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .._passes.residuals import own_curves
from .._passes.subsample import cost, subsample
from .kernels import Candidate, penalised, ranked
from .maxima import ROUGH, best_of
from .mean_scan import scan_mean

# The starts are compared on about this many rows, with at least so many individuals to a cluster.
_ROWS, _LONGEST, _INDIVIDUALS_EACH = 4000, 128, 40
# On the authors' simulated clusters, one try or one view costs 0.02 in the adjusted Rand index.
_K_MEANS_TRIES = 4
_SHORT_RUN = 6
_WORSE_IN_A_ROW = 2


def choose_clusters(
    everyone: Passes, candidates: list[Candidate]
) -> tuple[Fit, list[Candidate], list[tuple[int, float, float]]]:
    """Try the numbers of clusters in turn, until the penalised bound has stopped rising. Returns
    the best fit, its ranking of the kernels, and each number's bound and penalised bound."""
    settings, tried = everyone.settings, []
    for count in settings.n_clusters:
        fit, ranking = candidates[0].fit, candidates
        if count > 1:
            sample = subsample(everyone, _ROWS, _LONGEST, _INDIVIDUALS_EACH * count)
            fit = _best_start(fit, everyone if cost(sample) > cost(everyone) / 2 else sample, count)
            if len(candidates) > 1 and settings.optimize:
                # With one mean process, the kernel had to explain the clusters too.
                ranking = ranked({c.name: _refit(c.fit, fit.state) for c in candidates})
                fit = ranking[0].fit
            fit = _on_everyone(fit, everyone)
        fit = em(fit) if count > 1 or settings.optimize else fit
        tried.append((fit, ranking, (count, fit.state.log_likelihood, _penalised_bound(fit))))
        best = int(np.argmax([scores[2] for _, _, scores in tried]))
        if len(tried) - best > _WORSE_IN_A_ROW:
            break
    table = [scores for _, _, scores in tried] if len(settings.n_clusters) > 1 else []
    return *tried[best][:2], table


def _best_start(single: Fit, passes: Passes, count: int) -> Fit:
    """The best of some short runs from k-means partitions of the individuals' levels, centred
    curves and differences. `single` is the fit with one mean process."""
    parameters, random = single.state.parameters, passes.settings.random
    curves = own_curves(passes, parameters, e_step(passes, parameters).mean)
    views = [curves, curves - curves.mean(axis=1, keepdims=True), np.diff(curves, axis=1)]
    partitions = [_k_means(view, count, _K_MEANS_TRIES, random) for view in views]
    partitions += [
        _k_means(views[i % 3], count, 1, random) for i in range(passes.settings.n_restarts)
    ]
    runs = []
    for labels in {labels.tobytes(): labels for labels in partitions}.values():
        runs.append(_short_run(passes, parameters.with_effect(Clusters(np.eye(count)[labels]))))
    # An empty cluster costs the bound nothing, but such a run answers for fewer clusters.
    best = max(runs, key=lambda run: (_occupied(run.state), round(run.objective, 3)))
    return em(best, more=3 * _SHORT_RUN)


def _short_run(passes: Passes, parameters: Parameters) -> Fit:
    """The clusters' means may cancel in their average, which leaves θ0 nothing to start from."""
    state = e_step(passes, parameters)
    return em(Fit.at(best_of([state, *scan_mean(state, 0, rough=True)])), more=_SHORT_RUN)


def _refit(single: Fit, clustered: State) -> Fit:
    """Another form, from the memberships that one has found."""
    start = replace(single.state.parameters, effects=clustered.parameters.effects)
    return em(_short_run(clustered.passes, start), ROUGH)


def _occupied(state: State) -> int:
    weights = state.passes.weights(state.parameters.on(state.passes.panel))
    return int((weights.sum(axis=0) > 0.5).sum())


def _on_everyone(fit: Fit, everyone: Passes) -> Fit:
    """A fit that started on a sample, and with one θ0, ready to be finished."""
    state, parameters = fit.state, fit.state.parameters
    if state.passes is not everyone:
        parameters = parameters.with_effect(Clusters(_memberships(everyone, state)))
    if everyone.settings.separate_mean_kernels:
        rows = parameters.mean_theta.repeat(len(state.posteriors), axis=0)
        parameters = replace(parameters, mean_theta=rows)
    return fit if parameters is state.parameters else Fit.at(e_step(everyone, parameters))


def _memberships(passes: Passes, state: State) -> Floats:
    """Under the means that another sample gave."""
    parameters = state.parameters
    assert parameters.log_proportions is not None
    basis = passes.nodes(parameters.mean_space).choose(parameters.mean_theta)
    means = [each.moments_at(basis.nodes)[:, :1] for each in state.posteriors]
    proportions = np.tile(np.exp(parameters.log_proportions), (len(passes), 1))
    prior = parameters.with_effect(Clusters(proportions))
    mean = passes.mean_on_rows(basis, means)
    return passes.score(prior, mean, order=0, reweigh=True).weights


def _penalised_bound(fit: Fit) -> float:
    # Clusters' levels are measured from the outputs' mean, which one mean process pays to learn.
    count = len(fit.state.posteriors)
    alone, among = (fit.state.passes.outputs.effect_variances(k)[0] for k in (1, count))
    return penalised(fit, count - 1) - (0.5 * math.log(alone / among) if alone else 0.0)


def _k_means(points: Floats, count: int, tries: int, random: np.random.Generator) -> Ints:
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
