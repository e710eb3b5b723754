"""The conditioning pass: Proposition 5 and Section 4.4 of Leroy et al. (2022)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, stable_order
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.individual_effect import Draw
from .._model.observation import RowScores
from .._model.variance_limit import (
    nearest_in_range,
    shrinkage,
    shrunk_covariances,
    variance_at_edges,
)
from .forecast_mean import ForecastMean, mean_at
from .prepare import known_part, prepare_inputs
from .sweeps import settle

# Taking an individual out of K̂ is trusted up to this relative error.
_REMOVAL_ERROR = 1e-8


class Gaussian(NamedTuple):
    """The forecasts of M individuals at their T targets, on the transformed scale."""

    log_density: Floats  # (M): of the observed rows, or −∞ where their covariance has no factor
    mean: Floats  # (T)
    variance: Floats  # (T), without the noise
    noise: Floats  # (T): σ² e(t)², or (1) if that is the same in every row
    errors: Floats | float  # (T): the variances of any known standard errors
    covariances: Floats  # if asked for: the individuals' matrices end to end, without the noise


class Conditioning:
    """Individuals under one cluster's hyper-posterior, ready to be forecast at any θ.

    `observed` is prepared and `targets` is not. With `pooled`, the hyper-posterior holds the
    observed rows already. Each solver has a subclass.
    """

    _observed: Panel

    def __init__(self, model: FittedModel, cluster: int, targets: Panel, pooled: bool) -> None:
        self._model = model
        self._cluster = cluster
        self._pooled = pooled
        self._n_targets = targets.counts
        self._errors = targets.errors
        self._m0 = known_part(targets, model.outputs)
        self._x = model.scales.shifted(targets.x)
        self._noise_shape = model.noise_shape(self._x)  # as multiples of σ²
        if targets.noise_factors is not None:
            self._noise_shape = self._noise_shape * targets.noise_factors

    def forecast(self, theta: Floats | None, scale: Floats | None, full: bool = False) -> Gaussian:
        """At θ (M, S) or the common one, and any scales (M). `full` adds the covariances."""
        return self._gaussian(self._moments(theta, scale, full), theta, scale)

    def forecasts(self, draws: list[Draw], full: bool = False) -> list[Gaussian]:
        """One for each draw of an individual effect."""
        return [self.forecast(draw.theta, draw.scale, full) for draw in draws]

    def _gaussian(
        self, moments: tuple[Floats, ...], theta: Floats | None, scale: Floats | None
    ) -> Gaussian:
        """Add the known part of the mean, the noise and any limit, to what `_moments` gives."""
        mean, variance, log_density, covariances = moments
        noise = self._model.for_core(theta, None)[1][:, -1]
        if scale is not None:
            noise = scale * noise
        noise = noise if len(noise) == 1 else noise.repeat(self._n_targets)
        noise = noise * self._noise_shape
        mean += self._m0
        factors = self._shrinkage(variance, noise, scale is not None)
        if factors is not None:
            variance *= factors
            noise = noise * factors
            if len(covariances):
                covariances = shrunk_covariances(covariances, self._n_targets, factors)
        errors: Floats | float = 0.0
        if self._errors is not None:
            transform = self._model.outputs.transform
            errors = transform.error_variance(transform.inverse(mean), self._errors)
        return Gaussian(log_density, mean, variance, noise, errors, covariances)

    def _shrinkage(self, variance: Floats, noise: Floats, has_scale: bool) -> Floats | None:
        """What `variance_limit` multiplies each row's variances by; None if it does not bind."""
        model = self._model
        if model.least_variance_limit == math.inf:
            return None
        total = variance if model.noise is None else variance + noise
        if not total.max(initial=0) > model.least_variance_limit:
            return None
        is_limited = self._is_limited(has_scale)
        if not is_limited.any():
            return None
        return np.where(is_limited, shrinkage(total, self._limits), 1.0)

    def variance_limits(self, has_scale: bool) -> Floats:
        """(T): on each row's variance with its noise. They are infinite where there is none."""
        return np.where(self._is_limited(has_scale), self._limits, np.inf)

    def _is_limited(self, has_scale: bool) -> NDArray[np.bool_]:
        return has_scale | (self._x != nearest_in_range(self._x, self._model.scales)).any(axis=1)

    @cached_property
    def _limits(self) -> Floats:
        """(T): no less than the variance of a new individual at the nearest input in range."""
        model = self._model
        program, (values,) = model.for_core(None, None)
        own = program.diagonal(values, nearest_in_range(self._x, model.scales))
        if model.noise is not None:
            own += values[-1] * self._noise_shape
        of_mean = variance_at_edges(model.posteriors[self._cluster], model.scales)
        return np.maximum(own + of_mean, model.least_variance_limit)

    def settle_sites(self) -> Floats | None:
        """Give the observed rows their own sweeps, under Γ = K̂ + k. Returns any sites."""
        observation = self._model.outputs.observation
        panel = settle(observation, self._observed, self._row_scores)
        if panel is not self._observed:
            self._observe(panel)
        return observation.sites(panel)

    def _row_scores(self, panel: Panel) -> RowScores:
        self._observe(panel)
        return RowScores(*self.cavities(), self._observed_noise)

    @cached_property
    def _observed_noise(self) -> Floats:
        model, n_rows = self._model, len(self._observed.residuals)
        return model.noise_at(self._observed.x[:n_rows], np.full(n_rows, model.group))

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """log N(y; m̂, K̂ + Ψ) of some individuals' observed rows, with its derivatives in θ."""
        raise NotImplementedError

    def squares(self, scale: Floats) -> Floats:
        """(y − m̂)ᵀ (K̂ + scale Ψ)⁻¹ (y − m̂) for each individual."""
        raise NotImplementedError

    def _moments(
        self, theta: Floats | None, scale: Floats | None, full: bool
    ) -> tuple[Floats, ...]:
        """As the core's `condition` returns them."""
        raise NotImplementedError

    def cavities(self) -> tuple[Floats, Floats]:
        """Γ⁻¹ (y − m̂) and the diagonal of Γ⁻¹, on the observed rows."""
        raise NotImplementedError

    def _observe(self, panel: Panel) -> None:
        self._observed = panel


class DenseConditioning(Conditioning):
    """For individuals whose observed counts do not fall. `mean` is on the two panels' inputs, if it
    has been found for many chunks at once. `replaced` gives the same individuals' training rows,
    which are first taken out of the hyper-posterior."""

    def __init__(
        self,
        model: FittedModel,
        cluster: int,
        observed: Panel,
        targets: Panel,
        pooled: bool = False,
        replaced: Panel | None = None,
        mean: ForecastMean | None = None,
    ) -> None:
        own = targets.compact()
        super().__init__(model, cluster, own, pooled)
        if mean is None:
            observed, targets = observed.compact(), prepare_inputs(own, model.scales, model.outputs)
            if replaced is None:
                mean = ForecastMean.pointwise(
                    mean_at(model.posteriors[cluster], [observed, targets])
                )
            else:
                mean = _mean_without(model, cluster, replaced, [observed, targets])
        self._mean, self._observed = mean, mean.placed(observed)
        self._targets = mean.placed(targets, len(observed.x))

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        value, _, _, gradient, curvature = self._score(self._observed.select(members), theta, None)
        return value[:, 0], *self._model.space.in_theta(gradient, curvature)

    def squares(self, scale: Floats) -> Floats:
        return self._score(self._observed, None, scale, order=0)[1][:, 0]

    def forecasts(self, draws: list[Draw], full: bool = False) -> list[Gaussian]:
        """Draws that differ only in their scales share one evaluation of the kernel."""
        scales = [draw.scale for draw in draws if draw.theta is None and draw.scale is not None]
        if len(scales) < len(draws):
            return super().forecasts(draws, full)
        end_to_end = self._condition(*self._model.for_core(None, None), full, np.array(scales))
        by_draw = [each.reshape(len(scales), -1) for each in end_to_end]
        return [
            self._gaussian(tuple(each[place] for each in by_draw), None, scale)
            for place, scale in enumerate(scales)
        ]

    def _moments(
        self, theta: Floats | None, scale: Floats | None, full: bool
    ) -> tuple[Floats, ...]:
        return self._condition(*self._model.for_core(theta, scale), full)

    def _condition(
        self, program: _core.Program, values: Floats, full: bool, scales: Floats | None = None
    ) -> tuple[Floats, ...]:
        _, mean, covariance = self._mean
        mode: Literal["trained", "new"] = "trained" if self._pooled else "new"
        panels = (self._observed, self._targets)
        return _core.condition(*panels, program, values, mean, covariance, mode, None, full, scales)

    def cavities(self) -> tuple[Floats, Floats]:
        alpha, precision = np.zeros((2, len(self._observed.residuals)))
        self._score(
            self._observed, None, None, order=1, summed=True, alpha=alpha, precision=precision
        )
        return alpha, precision

    def _score(
        self, panel: Panel, theta: Floats | None, scale: Floats | None, **options: Any
    ) -> tuple[Floats, ...]:
        return _core.score(
            panel,
            *self._model.for_core(theta, scale),
            self._mean.mean,
            np.ones((len(panel), 1)),
            marginal=self._mean.covariance,
            **options,
        )


def removable(model: FittedModel, trained: Panel) -> NDArray[np.bool_]:
    """Who can be taken out of K̂ accurately. It fails for an individual that alone, and with little
    noise, tells what the mean process is: Ψ − K̂ is then mostly rounding error."""
    own = trained.compact()
    safe = np.full(len(own), not model.approximation_error)
    for cluster in model.live_clusters:
        here, _, added, factored = _removal(model, cluster, trained, [own])
        prior = model.posteriors[cluster].prior
        variance = here.variance()
        rounding = 1e-15 * (prior.program.diagonal(prior.values, own.x) + np.abs(variance))
        fine = rounding * np.einsum("ij,ij->i", added, added) <= _REMOVAL_ERROR * variance**2
        safe &= factored & np.logical_and.reduceat(fine, own.starts)
    return safe


def _mean_without(
    model: FittedModel, cluster: int, trained: Panel, panels: list[Panel]
) -> ForecastMean:
    """On the panels' rows, for each individual as if its training rows had never been pooled."""
    here, shift, added, _ = _removal(model, cluster, trained, panels)
    here = here.with_features(*here.features(), added)
    return ForecastMean.pointwise(here._replace(mean=here.mean - shift))


def _removal(
    model: FittedModel, cluster: int, trained: Panel, panels: list[Panel]
) -> tuple[MeanAtInputs, Floats, Floats, NDArray[np.bool_]]:
    """Dividing by an individual's likelihood is conditioning with the noise −Ψ / τ. Returns the
    hyper-posterior at the panels' rows, what to take off its mean, the features to add to its
    covariance, and whose factor exists."""
    posterior, order = model.posteriors[cluster], stable_order(trained.counts)
    own = trained.select(order).compact()
    assert own.memberships is not None
    memberships = own.memberships[:, cluster].copy()
    both = mean_at(posterior, [own, *panels])
    mean = ForecastMean.pointwise(both)
    shift = np.zeros(len(both.x))
    added = np.zeros((len(both.x), own.counts[-1]))
    first = len(own.x)
    for panel in panels:
        targets = mean.placed(panel.select(order), first)
        first += len(panel.x)
        pulled, _, log_density, factors = _core.condition(
            mean.placed(own),
            targets,
            *model.for_core(model.theta_of(own), own.scale),
            *mean[1:],
            "removed",
            memberships,
        )
        rows = targets.rows()
        membership = memberships.repeat(targets.counts)
        shift[rows] = membership * (pulled - both.mean[rows])
        added[rows] = np.sqrt(membership)[:, None] * factors.reshape(-1, added.shape[1])
    factored = np.empty(len(order), dtype=bool)
    factored[order] = np.isfinite(log_density)
    rest = slice(len(own.x), None)
    return both.part(rest), shift[rest], added[rest], factored
