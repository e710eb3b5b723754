"""The covariance of θ at the end of a fit: the inverse of the objective's curvature."""

from __future__ import annotations

import numpy as np

from .._data.ragged import Floats
from .._model.individual_effect import IndividualEffect
from .._model.uncertainty import Uncertainty
from .._numerics.linalg import eigh
from ..kernels._learned import has_learned
from .e_step import State
from .scoring import PassScoring

# With more individuals than this, Student's quantile is within 0.3% of the Gaussian's.
_MOST_INDIVIDUALS = 500
# A forecast's variance is mostly noise, which every row informs, so it is well known sooner.
_MOST_INDIVIDUALS_FOR_FORECASTS = 100
# The pooled statistics are held once for each axis. Only scores of groups can pass this.
_MOST_ENTRIES = 30_000_000
# It keeps a parameter that nothing informs within a standard deviation of 10.
_RIDGE = 0.01


def uncertainty_of(state: State, effect: IndividualEffect) -> Uncertainty | None:
    """None where θ was given, or is as good as known."""
    passes, space = state.passes, state.parameters.space
    n_entries = space.size * sum(part.gram.size for part in state.pooled.statistics)
    in_curves = _fewest_sharing_a_spread(state) <= _MOST_INDIVIDUALS and n_entries <= _MOST_ENTRIES
    if not passes.settings.optimize or not (in_curves or _moves_estimates(state)):
        return None
    axes = _axes(state, effect)
    if len(axes) == 0:
        return None
    in_forecasts = (
        passes.settings.kernel is None
        and len(state.parameters.theta) > 0  # Otherwise a forecast averages over θ already.
        and passes.n_individuals <= _MOST_INDIVIDUALS_FOR_FORECASTS
    )
    return Uncertainty(np.array([space.by_group(axis) for axis in axes]), in_curves, in_forecasts)


def _axes(state: State, effect: IndividualEffect) -> Floats:
    """(R, S): one standard deviation along each principal axis of θ's covariance."""
    space = state.parameters.space
    if has_learned(space.given):
        # θ says little of a learned covariance. Each of its variances is known as that of a sample
        # is, with one degree of freedom fewer than there are individuals.
        if space.overall_direction is None:
            return np.zeros((0, space.size))
        return space.overall_direction[None] * (2 / (state.passes.n_individuals - 1)) ** 0.5
    curvature = _curvature(state, effect) + _RIDGE * np.eye(space.size)
    precisions, directions = eigh(curvature)
    return directions.T / np.sqrt(np.maximum(precisions, _RIDGE))[:, None]


def _moves_estimates(state: State) -> bool:
    """Log odds move with the individuals' variance, and so does a group's average under a
    transform. That adds the same fraction to their errors, however many the individuals."""
    outputs = state.passes.outputs
    has_groups = state.passes.panel.groups is not None
    return outputs.observation.attenuation > 0 or (has_groups and not outputs.transform.is_identity)


def _fewest_sharing_a_spread(state: State) -> float:
    passes, space = state.passes, state.parameters.space
    if passes.panel.groups is None or "spread" not in space.roles:
        return passes.n_individuals
    return passes.n_individuals * np.bincount(passes.panel.groups).min() / len(passes)


def _curvature(state: State, effect: IndividualEffect) -> Floats:
    """The average information in θ, with any prior of the common θ."""
    parameters = state.parameters
    scoring = PassScoring(state.passes, parameters, state.mean_alone, order=2)
    curvature = effect.information(scoring)
    if len(parameters.theta):
        no_gradient = np.zeros_like(parameters.theta)
        _, curvature = parameters.space.with_prior(parameters.theta, no_gradient, curvature)
    return curvature
