"""The Gaussians that a forecast mixes: one for each cluster and each draw of an effect."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.individual_effect import Draw
from .._model.uncertainty import STEP
from .._passes.condition import Conditioning, DenseConditioning, Gaussian
from .._passes.forecast_mean import ForecastMean
from .._passes.smooth import LongConditioning, as_chain

#: What individuals are conditioned on: given rows, their training rows, or given rows in place of
#: their training rows.
Case = Literal["new", "trained", "replaced"]


class Component(NamedTuple):
    cluster: int
    log_odds: Floats  # (M): its log probability, up to a constant
    draw: Draw
    gaussian: Gaussian
    sites: Floats | None  # (N, 2): those that a new individual's rows have settled at


def component_clusters(model: FittedModel) -> Ints:
    """The cluster of each of a new individual's components."""
    return np.array(model.live_clusters).repeat(model.effect.n_draws)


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
    is_trained = case == "trained"
    chain = as_chain(model, observed, targets)
    for cluster in model.live_clusters:
        conditioning: Conditioning
        if chain is None:
            mean = means.get(cluster)
            conditioning = DenseConditioning(
                model, cluster, observed, targets, is_trained, trained, mean
            )
        else:
            conditioning = LongConditioning(model, cluster, chain, is_trained)
        sites = None if is_trained else conditioning.settle_sites()

        if nearby:
            draws = _nearby_draws(model)
        elif is_trained:
            draws = model.effect.draws_for_trained(observed)
        else:
            draws = model.effect.draws_for_new(conditioning, observed.counts, model.space)
        for draw, gaussian in zip(draws, conditioning.forecasts(draws, full), strict=True):
            log_odds = _log_evidence(model, cluster, observed, gaussian, is_trained)
            yield Component(cluster, log_odds + draw.log_factor, draw, gaussian, sites)


def _log_evidence(
    model: FittedModel, cluster: int, observed: Panel, gaussian: Gaussian, is_trained: bool
) -> Floats:
    """For a cluster. A training individual's membership has seen its rows already."""
    if not is_trained:
        return gaussian.log_density + math.log(model.proportions[cluster])
    assert observed.memberships is not None
    log_membership = np.log(np.maximum(observed.memberships[:, cluster], 1e-300))
    return np.where(np.isfinite(gaussian.log_density), log_membership, -np.inf)


def _nearby_draws(model: FittedModel) -> list[Draw]:
    """One after each step in θ, and a last in which the whole of Ψ is a step larger."""
    assert model.uncertainty is not None
    draws = [Draw(theta=model.theta + step) for step in model.uncertainty.steps_of(model.group)]
    return [*draws, Draw(scale=np.array([1 + STEP]))]
