"""Conditioning one chunk of individuals on their observations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, rows_of, stable_order, starts_of
from .ascent import Ascent
from .curves import Curves
from .hyperposterior import Evaluation, HyperPosterior
from .trained import Trained

Mode = Literal["new", "trained", "replaced"]

_MODE_TOLERANCE = 1e-4
_MODE_STEPS = 40
# Taking an individual out of K̂ is trusted up to this relative error.
_REMOVAL_ERROR = 1e-8


class Enrolled(NamedTuple):
    """Training individuals: their rows in the model's coordinates, and what was fitted to them."""

    curves: Curves
    theta: Floats
    memberships: Floats

    def select(self, members: Ints) -> Enrolled:
        return Enrolled(self.curves.select(members), self.theta[members], self.memberships[members])


class Chunk(NamedTuple):
    """Individuals with their rows end to end, in order of the number that they have observed."""

    mode: Mode
    observed: Curves
    targets: Floats  # (T, d)
    target_counts: Ints
    enrolled: Enrolled | None  # unless the mode is "new"


class Component(NamedTuple):
    """One Gaussian of a chunk's forecasts, less the prior mean and the noise."""

    cluster: int
    log_weight: Floats  # (M), not normalised
    theta: Floats | None  # (M, S)
    noise: Floats  # (M) or (1)
    mean: Floats  # (T)
    variance: Floats  # (T)
    covariance: Floats | None  # (T, T), of a single individual


def components(trained: Trained, chunk: Chunk, full: bool = False) -> Iterator[Component]:
    """One component for each cluster that has members, and each draw of the parameters."""
    observed, n_observed = chunk.observed, len(chunk.observed.y)
    targets = (chunk.targets, starts_of(chunk.target_counts), chunk.target_counts)
    family = trained.family
    mode: Literal["new", "trained"] = "trained" if chunk.mode == "trained" else "new"
    for cluster in trained.live_clusters:
        posterior = trained.posteriors[cluster]
        if chunk.mode == "replaced":
            here = _without_own_rows(trained, cluster, chunk)
        else:
            here = posterior.evaluate(np.concatenate([observed.x, chunk.targets]))
        covariance = _covariance(posterior, here, 0)
        features = _core.Features.table(here.features, here.rows[n_observed:])
        residuals = observed._replace(y=observed.y - here.mean[:n_observed])

        for theta, log_weight in _parameters(trained, cluster, chunk, residuals, covariance):
            values = trained.values if theta is None else family.values(theta)
            shift, variance, log_density, factors = _core.condition(
                residuals, family.program, values, covariance, targets, features, mode, None, full
            )
            if mode == "trained":  # the memberships have seen these rows already
                log_density = np.where(np.isfinite(log_density), 0.0, -np.inf)
            matrix = None
            if full:
                matrix = family.program.matrix(values[0], chunk.targets, chunk.targets)
                matrix += mean_covariance_matrix(posterior, here, chunk.targets, n_observed)
                matrix -= factors[0] @ factors[0].T
                if mode == "trained":
                    inherited = factors[1] @ factors[2].T
                    matrix += inherited + inherited.T
            mean, variance = here.mean[n_observed:] + shift, here.variance[n_observed:] + variance
            noise = values[:, -1]
            yield Component(cluster, log_weight + log_density, theta, noise, mean, variance, matrix)


def mean_covariance_matrix(
    posterior: HyperPosterior, here: Evaluation, x: Floats, first: int = 0
) -> Floats:
    """K̂ on x, which are the evaluation's inputs from `first` on."""
    negative, positive = np.hsplit(here.features[here.rows[first:]], [here.n_negative])
    matrix = posterior.prior.program.matrix(posterior.prior.values, x, x)
    matrix -= negative @ negative.T
    matrix += positive @ positive.T
    return matrix


def _covariance(posterior: HyperPosterior, here: Evaluation, first: int) -> _core.MeanCovariance:
    features = _core.Features.table(here.features, here.rows[first:])
    prior = posterior.prior
    return _core.MeanCovariance(prior.program, prior.values, features, here.n_negative)


def _parameters(
    trained: Trained, cluster: int, chunk: Chunk, residuals: Curves, mean: _core.MeanCovariance
) -> list[tuple[Floats | None, Floats | float]]:
    """The θ to condition with (None for the common one), each with its log prior weight."""
    if chunk.mode == "trained":
        assert chunk.enrolled is not None
        log_weight = np.log(np.maximum(chunk.enrolled.memberships[:, cluster], 1e-300))
        return [(chunk.enrolled.theta if trained.individual else None, log_weight)]
    log_prior = math.log(trained.weights[cluster])
    if not trained.individual:
        return [(None, log_prior)]
    draws = trained.population.draws(_modes(trained, residuals, mean), trained.family)
    return [(theta, log_weight + log_prior) for theta, log_weight in draws]


def _modes(trained: Trained, residuals: Curves, mean: _core.MeanCovariance) -> Ascent:
    """New individuals' parameters, by their likelihood N(y; m̂, K̂ + Ψ)."""
    family = trained.family
    no_mean = _core.Features.table(np.zeros((1, 1)), np.zeros(len(residuals.y), dtype=np.int32))

    def likelihood(rows: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        curves, weights = residuals.select(rows), np.ones((len(rows), 1))
        value, _, gradient, curvature = _core.score(
            curves, family.program, family.values(theta), no_mean, weights, marginal=mean
        )
        return value[:, 0], *family.in_theta(gradient, curvature)

    start = np.zeros((residuals.size, family.size))
    return trained.population.modes(
        likelihood, family, start, residuals.counts, _MODE_TOLERANCE, _MODE_STEPS
    )


def _without_own_rows(trained: Trained, cluster: int, chunk: Chunk) -> Evaluation:
    """The hyper-posterior at the chunk's observed and target inputs, each individual's as if its
    training rows had never been pooled."""
    assert chunk.enrolled is not None
    x = np.concatenate([chunk.observed.x, chunk.targets])
    runs = [chunk.observed.counts, chunk.target_counts]
    here, shift, added, _ = _removal(trained, cluster, chunk.enrolled, x, runs)
    return Evaluation(
        here.mean - shift,
        here.variance + np.einsum("ij,ij->i", added, added),
        np.hstack([here.features[here.rows], added]),
        np.arange(len(x), dtype=np.int32),
        here.n_negative,
    )


def removable(trained: Trained, enrolled: Enrolled) -> np.typing.NDArray[np.bool_]:
    """Who can be taken out of K̂ accurately. It fails for an individual that alone, and with little
    noise, tells what the mean process is: Ψ − K̂ is then mostly rounding error."""
    curves = enrolled.curves.compact()
    safe = np.full(curves.size, not trained.approximation_error)
    for cluster in trained.live_clusters:
        here, _, added, factored = _removal(trained, cluster, enrolled, curves.x, [curves.counts])
        prior = trained.posteriors[cluster].prior
        rounding = 1e-15 * (prior.program.diagonal(prior.values, curves.x) + np.abs(here.variance))
        fine = rounding * np.einsum("ij,ij->i", added, added) <= _REMOVAL_ERROR * here.variance**2
        safe &= factored & np.logical_and.reduceat(fine, curves.starts)
    return safe


def _removal(
    trained: Trained, cluster: int, enrolled: Enrolled, x: Floats, runs: list[Ints]
) -> tuple[Evaluation, Floats, Floats, np.typing.NDArray[np.bool_]]:
    """Dividing by an individual's likelihood is conditioning with the noise −Ψ / τ. The rows x
    are blocks, each with a run of rows for each individual. Returns the hyper-posterior on x, what
    to take off its mean, the features to add to its covariance, and whose factor exists."""
    posterior, order = trained.posteriors[cluster], stable_order(enrolled.curves.counts)
    enrolled = enrolled.select(order)
    own, shares = enrolled.curves.compact(), enrolled.memberships[:, cluster].copy()
    both = posterior.evaluate(np.concatenate([x, own.x]))
    own = own._replace(y=own.y - both.mean[len(x) :])
    values = trained.family.values(enrolled.theta) if trained.individual else trained.values
    covariance = _covariance(posterior, both, len(x))
    features = _core.Features.table(both.features, both.rows)
    shift, added, first = np.zeros(len(x)), np.zeros((len(x), own.counts[-1])), 0
    for counts in runs:
        targets = (x, first + starts_of(counts)[order], counts[order])
        pulled, _, log_density, factors = _core.condition(
            own,
            trained.family.program,
            values,
            covariance,
            targets,
            features,
            "removed",
            shares,
            True,
        )
        rows, share = rows_of(*targets[1:]), np.repeat(shares, counts[order])
        shift[rows], added[rows] = share * pulled, np.sqrt(share)[:, None] * factors[0]
        first += int(counts.sum())
    factored = np.empty(len(order), dtype=bool)
    factored[order] = np.isfinite(log_density)
    here = both._replace(
        mean=both.mean[: len(x)], variance=both.variance[: len(x)], rows=both.rows[: len(x)]
    )
    return here, shift, added, factored
