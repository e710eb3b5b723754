"""The Gaussians that a forecast is a mixture of: one for each cluster, and each draw of θ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.uncertainty import STEP
from .._passes.condition import Conditioning, DenseConditioning, Gaussian
from .._passes.forecast_mean import ForecastMean
from .._passes.smooth import LongConditioning, as_chain

#: What individuals are conditioned on: given rows, their training rows, or given rows in place of
#: their training rows.
Case = Literal["new", "trained", "replaced"]

_MODE_TOLERANCE = 1e-4
_MODE_STEPS = 40
_SCALE_STEPS = 2  # they only centre the draws


class Draw(NamedTuple):
    """What each of M individuals has of its own, if anything."""

    log_factor: Floats | float = 0.0  # (M): for the likelihood, in this draw's probability
    theta: Floats | None = None  # (M, S), or (S) for them all
    scale: Floats | None = None  # (M)
    sites: Floats | None = None  # (N, 2)


class Component(NamedTuple):
    cluster: int
    log_odds: Floats  # (M): its log probability, up to a constant
    draw: Draw
    gaussian: Gaussian


def component_clusters(model: FittedModel) -> Ints:
    """The cluster of each of a new individual's components."""
    return np.array(model.live_clusters).repeat(model.n_draws)


def components(
    model: FittedModel,
    case: Case,
    observed: Panel,
    targets: Panel,
    trained: Panel | None,
    means: dict[int, ForecastMean],
    full: bool = False,
    nearby: bool = False,
) -> Iterator[Component]:
    """For some individuals, with their training rows if those are replaced, and any `means` that
    many chunks share. A long individual comes alone. With `nearby`, the components are those after
    each of the uncertainty's steps in θ."""
    pooled, chain = case == "trained", as_chain(model, observed, targets)
    for cluster in model.live_clusters:
        conditioning = (
            DenseConditioning(
                model, cluster, observed, targets, pooled, trained, means.get(cluster)
            )
            if chain is None
            else LongConditioning(model, cluster, chain, pooled)
        )
        if nearby:
            draws = _nearby_draws(model, conditioning, pooled)
        elif pooled:
            draws = _trained_draws(model, observed, cluster)
        else:
            draws = _draws(model, conditioning, observed.counts)
        for draw in draws:
            gaussian = conditioning.forecast(draw.theta, draw.scale, full)
            if pooled:  # the draws have seen these rows already
                log_odds = np.where(np.isfinite(gaussian.log_density), draw.log_factor, -np.inf)
            else:
                log_odds = gaussian.log_density + (
                    math.log(model.proportions[cluster]) + draw.log_factor
                )
            yield Component(cluster, log_odds, draw, gaussian)


def _draws(model: FittedModel, conditioning: Conditioning, counts: Ints) -> list[Draw]:
    """For new individuals: Section 4.3 of the paper."""
    population, space, prior = model.population, model.space, model.scale_prior
    if population is not None:
        start = np.zeros((len(counts), space.size))
        modes = population.modes(
            conditioning.likelihood, space, start, counts, _MODE_TOLERANCE, _MODE_STEPS
        )
        return [Draw(log_factor, theta) for theta, log_factor in population.draws(modes, space)]
    if prior is None:
        return [
            Draw(sites=conditioning.settle_sites() if model.outputs.likelihood.has_sites else None)
        ]
    scale = np.ones(len(counts))
    for _ in range(_SCALE_STEPS):
        scale = prior.posterior_scale(counts, scale * np.nan_to_num(conditioning.squares(scale)))
    return [Draw(log_factor, None, each) for each, log_factor in prior.draws(counts, scale, False)]


def _nearby_draws(model: FittedModel, conditioning: Conditioning, pooled: bool) -> list[Draw]:
    """One after each step in θ, and a last in which the whole of Ψ is a step larger."""
    assert model.uncertainty is not None
    if model.outputs.likelihood.has_sites and not pooled:
        conditioning.settle_sites()
    draws = [Draw(theta=model.theta + step) for step in model.uncertainty.steps_of(model.group)]
    return [*draws, Draw(scale=np.array([1 + STEP]))]


def _trained_draws(model: FittedModel, trained: Panel, cluster: int) -> list[Draw]:
    assert trained.memberships is not None
    log_share = np.log(np.maximum(trained.memberships[:, cluster], 1e-300))
    if model.scale_prior is None or trained.scale is None:
        return [Draw(log_share, trained.theta)]
    draws = model.scale_prior.draws(trained.counts, trained.scale, True)
    return [Draw(log_share + log_factor, None, scale) for scale, log_factor in draws]
