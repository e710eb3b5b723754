"""The conditioning pass: Proposition 5 and Section 4.4 of Leroy et al. (2022)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, stable_order
from .._model.fitted import FittedModel
from .._model.hyperposterior import HyperPosterior, MeanAtInputs

# Taking an individual out of K̂ is trusted up to this relative error.
_REMOVAL_ERROR = 1e-8


class Gaussian(NamedTuple):
    """The forecasts of M individuals at their T targets, on the transformed scale."""

    log_density: Floats  # (M): of the observed rows, or −∞ where their covariance has no factor
    mean: Floats  # (T)
    variance: Floats  # (T), without the noise
    noise: Floats  # (T)
    covariance: Floats | None  # (T, T) without the noise, for a single individual


class Conditioning:
    """Individuals under one cluster's hyper-posterior, ready to be forecast at any θ.

    `observed` is prepared and `targets` is not. Both are compact, and the observed counts do not
    fall. With `pooled`, the hyper-posterior holds the observed rows already. `replaced` gives
    the same individuals' training rows, which are first taken out of it.
    """

    def __init__(
        self,
        model: FittedModel,
        cluster: int,
        observed: Panel,
        targets: Panel,
        pooled: bool = False,
        replaced: Panel | None = None,
    ) -> None:
        self._model, self._posterior, self._pooled = model, model.posteriors[cluster], pooled
        self._m0, n = model.outputs.m0(targets.x), len(observed.y)
        self._targets = targets = targets.changed(x=model.scales.shifted(targets.x))
        self._noise_shape = model.noise_shape(targets.x)  # as multiples of σ²
        if targets.noise_factors is not None:
            self._noise_shape = self._noise_shape * targets.noise_factors
        if replaced is None:
            here = mean_at(self._posterior, [observed, targets])
        else:
            here = _mean_without(model, cluster, replaced, [observed, targets])
        self._here, self._mean_covariance = here, core_covariance(here, 0)
        self._target_features = _features(here, n)
        self._residuals = observed.changed(y=observed.y - here.mean[:n])

    def forecast(self, theta: Floats | None, scale: Floats | None, full: bool = False) -> Gaussian:
        """At θ (M, S) or the common one, and any scales (M). `full` adds a single individual's
        covariance."""
        program, values = self._model.for_core(theta, scale)
        here, targets, n = self._here, self._targets, len(self._residuals.y)
        shift, variance, log_density, factors = _core.condition(
            self._residuals,
            program,
            values,
            self._mean_covariance,
            targets,
            self._target_features,
            "trained" if self._pooled else "new",
            keep_factors=full,
        )
        matrix = None
        if full:
            matrix = program.matrix(values[0], targets.x, targets.x) + here.matrix(targets.x, n)
            matrix -= factors[0] @ factors[0].T
            if self._pooled:
                inherited = factors[1] @ factors[2].T
                matrix += inherited + inherited.T
        noise = values[:, -1] if len(values) == 1 else values[:, -1].repeat(targets.counts)
        mean = here.mean[n:] + shift + self._m0
        variance = np.maximum(here.variance[n:] + variance, 0)
        return Gaussian(log_density, mean, variance, noise * self._noise_shape, matrix)

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """log N(y; m̂, K̂ + Ψ) of some individuals' observed rows, with its derivatives in θ."""
        value, _, _, gradient, curvature = self._score(self._residuals.select(members), theta, None)
        return value[:, 0], *self._model.space.in_theta(gradient, curvature)

    def squares(self, scale: Floats) -> Floats:
        """(y − m̂)ᵀ (K̂ + scale Ψ)⁻¹ (y − m̂) for each individual."""
        return self._score(self._residuals, None, scale)[1][:, 0]

    def _score(
        self, panel: Panel, theta: Floats | None, scale: Floats | None
    ) -> tuple[Floats, ...]:
        return _core.score(
            panel,
            *self._model.for_core(theta, scale),
            _core.Features.table(np.zeros((1, 1)), np.zeros(len(panel.y), dtype=np.int32)),
            np.ones((len(panel), 1)),
            marginal=self._mean_covariance,
            order=0 if theta is None else 2,
        )


def removable(model: FittedModel, trained: Panel) -> NDArray[np.bool_]:
    """Who can be taken out of K̂ accurately. It fails for an individual that alone, and with little
    noise, tells what the mean process is: Ψ − K̂ is then mostly rounding error."""
    own = trained.compact()
    safe = np.full(len(own), not model.approximation_error)
    for cluster in model.live_clusters:
        here, _, added, factored = _removal(model, cluster, trained, [own])
        prior = model.posteriors[cluster].prior
        rounding = 1e-15 * (prior.program.diagonal(prior.values, own.x) + np.abs(here.variance))
        fine = rounding * np.einsum("ij,ij->i", added, added) <= _REMOVAL_ERROR * here.variance**2
        safe &= factored & np.logical_and.reduceat(fine, own.starts)
    return safe


def mean_at(posterior: HyperPosterior, panels: list[Panel]) -> MeanAtInputs:
    """At the rows of some compact panels, end to end."""
    covariates = [panel.covariates for panel in panels if panel.covariates is not None]
    x = np.concatenate([panel.x for panel in panels])
    return posterior.at(x, np.concatenate(covariates) if covariates else None)


def _features(here: MeanAtInputs, first: int) -> _core.Features:
    fraction = None if here.fraction is None else here.fraction[first:]
    return _core.Features.table(here.table, here.rows[first:], fraction)


def core_covariance(here: MeanAtInputs, first: int) -> _core.MeanCovariance:
    features, prior = _features(here, first), here.prior
    if prior is None:
        return _core.MeanCovariance(features)
    masked = prior.knots is not None
    return _core.MeanCovariance(features, prior.program, prior.values, here.n_negative, masked)


def _mean_without(
    model: FittedModel, cluster: int, trained: Panel, panels: list[Panel]
) -> MeanAtInputs:
    """As `mean_at`, but for each individual as if its training rows had never been pooled."""
    here, shift, added, _ = _removal(model, cluster, trained, panels)
    return here.with_more(added)._replace(mean=here.mean - shift)


def _removal(
    model: FittedModel, cluster: int, trained: Panel, panels: list[Panel]
) -> tuple[MeanAtInputs, Floats, Floats, NDArray[np.bool_]]:
    """Dividing by an individual's likelihood is conditioning with the noise −Ψ / τ. Returns the
    hyper-posterior at the panels' rows, what to take off its mean, the features to add to its
    covariance, and whose factor exists."""
    posterior, order = model.posteriors[cluster], stable_order(trained.counts)
    own, n = trained.select(order).compact(), sum(len(panel.x) for panel in panels)
    assert own.memberships is not None
    both, shares = mean_at(posterior, [*panels, own]), own.memberships[:, cluster].copy()
    own, covariance = own.changed(y=own.y - both.mean[n:]), core_covariance(both, n)
    shift, added, first = np.zeros(n), np.zeros((n, own.counts[-1])), 0
    for targets in (panel.select(order) for panel in panels):
        features = _features(both, first)
        program, values = model.for_core(own.theta, own.scale)
        pulled, _, log_density, factors = _core.condition(
            own, program, values, covariance, targets, features, "removed", shares, True
        )
        rows, share = first + targets.rows(), shares.repeat(targets.counts)
        shift[rows], added[rows] = share * pulled, np.sqrt(share)[:, None] * factors[0]
        first += len(targets.x)
    factored = np.empty(len(order), dtype=bool)
    factored[order] = np.isfinite(log_density)
    return both.head(n), shift, added, factored
