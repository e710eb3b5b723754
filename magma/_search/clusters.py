"""Starts for several mean processes, and the choice of their number."""

from __future__ import annotations

import math
import threading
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
from .maxima import LOOSE_TOLERANCE, best_of
from .mean_scan import scan_mean

# The starts are compared on a subsample of about this many rows.
_ROWS = 4000
_LONGEST = 128  # the most rows that one individual keeps in it
_INDIVIDUALS_EACH = 40  # the fewest individuals that it has for each cluster
# On the authors' simulated clusters, the adjusted Rand index falls by 0.02 with only one try of
# k-means, or with only one view of the curves.
_K_MEANS_TRIES = 4
_SHORT_RUN = 6
_WORSE_IN_A_ROW = 2
_FILTERS = threading.Lock()


def choose_clusters(
    everyone: Passes, candidates: list[Candidate]
) -> tuple[Fit, list[Candidate], list[tuple[int, float, float]]]:
    """Try the numbers of clusters in turn, until the penalised bound has stopped rising. Returns
    the best fit, its ranking of the kernels, and each number's bound and penalised bound."""
    settings = everyone.settings
    tried: list[tuple[Fit, list[Candidate]]] = []
    table: list[tuple[int, float, float]] = []
    for count in settings.n_clusters:
        fit = candidates[0].fit
        ranking = candidates
        if count > 1:
            sample = subsample(everyone, _ROWS, _LONGEST, _INDIVIDUALS_EACH * count)
            if cost(sample) > cost(everyone) / 2:
                sample = everyone
            fit = _best_start(fit, sample, count)
            if len(candidates) > 1 and settings.optimize:
                # With one mean process, the kernel had to explain the clusters too.
                ranking = ranked({each.name: _refit(each.fit, fit.state) for each in candidates})
                fit = ranking[0].fit
            fit = _on_everyone(fit, everyone)
        if count > 1 or settings.optimize:
            fit = em(fit)
        tried.append((fit, ranking))
        table.append((count, fit.state.log_likelihood, _penalised_bound(fit)))
        best = int(np.argmax([penalised_bound for _, _, penalised_bound in table]))
        if len(tried) - best > _WORSE_IN_A_ROW:
            break
    fit, ranking = tried[best]
    if len(settings.n_clusters) == 1:
        return fit, ranking, []
    return fit, ranking, table


def _best_start(single: Fit, passes: Passes, count: int) -> Fit:
    """The best of some short runs from k-means partitions of the individuals' levels, centred
    curves and differences. `single` is the fit with one mean process."""
    parameters = single.state.parameters
    random = passes.settings.random
    curves = own_curves(passes, parameters, e_step(passes, parameters).mean_alone)
    centred = curves - curves.mean(axis=1, keepdims=True)
    views = [curves, centred, np.diff(curves, axis=1)]
    partitions = [_k_means(view, count, _K_MEANS_TRIES, random) for view in views]
    for restart in range(passes.settings.n_restarts):
        partitions.append(_k_means(views[restart % len(views)], count, 1, random))

    distinct = {labels.tobytes(): labels for labels in partitions}
    runs = []
    for labels in distinct.values():
        memberships = np.eye(count)[labels]
        runs.append(_short_run(passes, parameters.with_effect(Clusters(memberships))))
    # An empty cluster costs the bound nothing, but such a run answers for fewer clusters.
    best = max(runs, key=lambda run: (_occupied(run.state), round(run.objective, 3)))
    return em(best, more=3 * _SHORT_RUN)


def _short_run(passes: Passes, parameters: Parameters) -> Fit:
    """The clusters' means may cancel in their average, which leaves θ0 nothing to start from."""
    state = e_step(passes, parameters)
    start = best_of([state, *scan_mean(state, 0, coarse=True)])
    return em(Fit.at(start), more=_SHORT_RUN)


def _refit(single: Fit, clustered: State) -> Fit:
    """Another form, from the memberships that one has found."""
    start = replace(single.state.parameters, effects=clustered.parameters.effects)
    return em(_short_run(clustered.passes, start), LOOSE_TOLERANCE)


def _occupied(state: State) -> int:
    """The number of clusters that hold more than half an individual."""
    weights = state.passes.weights(state.parameters.on(state.passes.panel))
    return int((weights.sum(axis=0) > 0.5).sum())


def _on_everyone(fit: Fit, everyone: Passes) -> Fit:
    """A fit that started on a sample, and with one θ0, ready to be finished."""
    state = fit.state
    parameters = state.parameters
    if state.passes is not everyone:
        parameters = parameters.with_effect(Clusters(_memberships(everyone, state)))
    if everyone.settings.separate_mean_kernels:
        rows = parameters.mean_theta.repeat(len(state.posteriors), axis=0)
        parameters = replace(parameters, mean_theta=rows)
    if parameters is state.parameters:
        return fit
    return Fit.at(e_step(everyone, parameters))


def _memberships(passes: Passes, state: State) -> Floats:
    """The individuals' memberships, under the means that another sample gave."""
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
    outputs = fit.state.passes.outputs
    level_variance_alone = outputs.effect_variances(1)[0]
    level_variance = outputs.effect_variances(count)[0]
    bound = penalised(fit, count - 1)
    if level_variance_alone:
        bound -= 0.5 * math.log(level_variance_alone / level_variance)
    return bound


def _k_means(points: Floats, count: int, tries: int, random: np.random.Generator) -> Ints:
    """The tightest of some partitions, with clusters numbered by their first member."""
    from scipy.cluster.vq import kmeans2

    # The seeding of k-means needs distinct points.
    points = points + 1e-9 * random.standard_normal(points.shape)
    found = []
    for _ in range(tries):
        # An empty cluster is reported later. The filters are global, so threads take turns here.
        with _FILTERS, warnings.catch_warnings(action="ignore"):
            centres, labels = kmeans2(points, count, minit="++", seed=random, check_finite=False)
        squares = float(((points - centres[labels]) ** 2).sum())
        found.append((round(squares, 6), labels))
    _, labels = min(found, key=lambda pair: pair[0])
    _, first_members, codes = np.unique(labels, return_index=True, return_inverse=True)
    new_numbers = np.argsort(np.argsort(first_members))
    return new_numbers[codes]
