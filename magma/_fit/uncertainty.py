"""The covariance of θ at the end of a fit: the inverse of the objective's curvature."""

from __future__ import annotations

import numpy as np

from .._data.ragged import Floats
from .._model.uncertainty import Uncertainty
from .e_step import State

# With more individuals than this, Student's quantile is within 0.3% of the Gaussian's.
_MOST_INDIVIDUALS = 500
# A forecast's variance is mostly noise, which every row informs, so it is well known sooner.
_MOST_INDIVIDUALS_FOR_FORECASTS = 100
# The pooled statistics are held once for each axis. Only scores of groups can pass this.
_MOST_ENTRIES = 30_000_000
# It keeps a parameter that nothing informs within a standard deviation of 10.
_RIDGE = 0.01


def uncertainty_of(state: State) -> Uncertainty | None:
    """None where θ was given, or is as good as known."""
    passes, space = state.passes, state.parameters.space
    n_entries = space.size * sum(part.gram.size for part in state.pooled.statistics)
    in_curves = _fewest_sharing_a_spread(state) <= _MOST_INDIVIDUALS and n_entries <= _MOST_ENTRIES
    if not passes.settings.optimize or not (in_curves or _moves_estimates(state)):
        return None
    curvature = _curvature(state) + _RIDGE * np.eye(space.size)
    precisions, directions = np.linalg.eigh(curvature)
    axes = directions.T / np.sqrt(np.maximum(precisions, _RIDGE))[:, None]
    in_forecasts = (
        passes.settings.kernel is None
        and state.parameters.population is None  # Such a forecast averages over θ already.
        and passes.n_individuals <= _MOST_INDIVIDUALS_FOR_FORECASTS
    )
    return Uncertainty(np.array([space.by_group(axis) for axis in axes]), in_curves, in_forecasts)


def _moves_estimates(state: State) -> bool:
    """Log odds move with the individuals' variance, and so does a group's average under a
    transform. That adds the same fraction to their errors, however many the individuals."""
    transform = state.passes.outputs.transform
    has_groups = state.passes.panel.groups is not None
    return transform.name == "logit" or (has_groups and not transform.is_identity)


def _fewest_sharing_a_spread(state: State) -> float:
    passes, space = state.passes, state.parameters.space
    if passes.panel.groups is None or "spread" not in space.roles:
        return passes.n_individuals
    return passes.n_individuals * np.bincount(passes.panel.groups).min() / len(passes)


def _curvature(state: State) -> Floats:
    """The average information in θ, with its prior. Where each individual has a θ_i, it is that
    in a shift of them all."""
    passes, parameters, population = state.passes, state.parameters, state.parameters.population
    if population is None:
        scores, _ = passes.score_and_sweep(parameters, state.mean.alone(), 2, reassign=False)
        return parameters.space.with_prior(parameters.theta, scores.gradient, scores.curvature)[1]
    own = passes.score(parameters, state.mean.alone()).curvature
    if population.covariance is not None:
        # An individual's information about the centre is (C + I_i⁻¹)⁻¹ = (1 + I_i C)⁻¹ I_i.
        inflation = np.eye(own.shape[1]) + own @ population.covariance
        return np.linalg.solve(inflation, own).sum(axis=0)
    return own.sum(axis=0)
