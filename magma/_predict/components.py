"""The Gaussians that a forecast is a mixture of: one for each cluster, and each draw of θ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._passes.condition import Conditioning, Gaussian

#: What individuals are conditioned on: given rows, their training rows, or given rows in place of
#: their training rows.
Case = Literal["new", "trained", "replaced"]

_MODE_TOLERANCE = 1e-4
_MODE_STEPS = 40


class Component(NamedTuple):
    cluster: int
    log_odds: Floats  # (M): its log probability, up to a constant
    theta: Floats | None  # (M, S)
    gaussian: Gaussian


def component_clusters(model: FittedModel) -> Ints:
    """The cluster of each of a new individual's components."""
    return np.array(model.live_clusters).repeat(model.population.n_draws if model.population else 1)


def components(
    model: FittedModel,
    case: Case,
    observed: Panel,
    targets: Panel,
    trained: Panel | None,
    full: bool = False,
) -> Iterator[Component]:
    """For some individuals, with their training rows unless they are new."""
    for cluster in model.live_clusters:
        replaced = trained if case == "replaced" else None
        pooled = case == "trained"
        conditioning = Conditioning(model, cluster, observed, targets, pooled, replaced)
        if pooled:  # the memberships and θ have seen these rows already
            assert observed.memberships is not None
            gaussian = conditioning.forecast(observed.theta, full)
            log_odds = np.log(np.maximum(observed.memberships[:, cluster], 1e-300))
            log_odds[~np.isfinite(gaussian.log_density)] = -np.inf
            yield Component(cluster, log_odds, observed.theta, gaussian)
            continue
        log_proportion = math.log(model.proportions[cluster])
        for theta, log_factor in _draws(model, conditioning, observed.counts):
            gaussian = conditioning.forecast(theta, full)
            log_odds = gaussian.log_density + (log_proportion + log_factor)
            yield Component(cluster, log_odds, theta, gaussian)


def _draws(
    model: FittedModel, conditioning: Conditioning, counts: Ints
) -> list[tuple[Floats, Floats]] | list[tuple[None, float]]:
    """New individuals' θ (Section 4.3 of the paper), or None for the common one."""
    population, space = model.population, model.space
    if population is None:
        return [(None, 0.0)]
    start = np.zeros((len(counts), space.size))
    modes = population.modes(
        conditioning.likelihood, space, start, counts, _MODE_TOLERANCE, _MODE_STEPS
    )
    return population.draws(modes, space)
