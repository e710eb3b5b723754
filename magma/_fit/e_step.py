"""The E step: Proposition 1 of Leroy et al. (2022)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._model.hyperposterior import Posterior
from .._model.parameters import Parameters
from .._model.posteriors import hyper_posteriors
from .._model.statistics import Statistics
from .._numerics.caching import cached_property
from .._passes.bases import Basis
from .._passes.mean_on_rows import MeanOnRows
from .._passes.passes import Passes

#: What an E step raises at parameters where a covariance cannot be factored.
UNFACTORABLE = (_core.FactorError, np.linalg.LinAlgError)
_DIFFERENCE_STEP = 1e-4
# Under a flat mean, nothing holds its length-scale. Without this, a step could shorten it for no
# gain, until it needed a thousand nodes.
_LEAST_CURVATURE = 0.02


class Pooled(NamedTuple):
    """A pooling pass's result, with what it depends on."""

    parameters: Parameters
    basis: Basis
    statistics: list[Statistics]  # for each cluster


@dataclass(frozen=True, eq=False)
class State:
    """An E step's result. docs/method.md says what `objective` is for each kind of model."""

    passes: Passes
    parameters: Parameters
    pooled: Pooled
    posteriors: list[Posterior]  # for each cluster or group
    log_likelihood: float
    objective: float  # with the priors that guide the fit

    @cached_property
    def mean(self) -> MeanOnRows:
        moments = [posterior.moments() for posterior in self.posteriors]
        return self.passes.mean_on_rows(self.pooled.basis, moments)

    @cached_property
    def mean_alone(self) -> MeanOnRows:
        """Without K̂."""
        means = [posterior.coefficients()[:, None] for posterior in self.posteriors]
        return self.passes.mean_on_rows(self.pooled.basis, means)

    @cached_property
    def mean_derivatives(self) -> tuple[Floats, Floats]:
        """The objective's gradient and curvature in the rows of θ0, end to end."""
        space, rows = self.parameters.mean_space, self.parameters.mean_theta
        blocks = []
        for row in range(len(rows)):
            first, *others = self.posteriors[row :: len(rows)]
            gradient, curvature = first.derivatives()
            for posterior in others:
                own_gradient, own_curvature = posterior.derivatives()
                gradient += own_gradient
                curvature += own_curvature
            gradient, curvature = space.in_theta(gradient, curvature)
            if not space.weak_prior:
                for slot in space.slots_of("lengthscale"):
                    curvature[slot, slot] += _LEAST_CURVATURE
            blocks.append(space.for_newton_step(rows[row], gradient, curvature))
        gradient, curvature = end_to_end(blocks)
        if self.pooled.basis.approximate:  # the interpolant and the penalty move with θ0 too
            for place, step in enumerate(_DIFFERENCE_STEP * np.eye(rows.size)):
                moved = self.parameters.with_mean_theta(rows + step.reshape(rows.shape))
                nearby = try_e_step(self.passes, moved) or self
                gradient[place] = (nearby.objective - self.objective) / _DIFFERENCE_STEP
        return gradient, curvature


def end_to_end(blocks: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """One gradient and a block-diagonal curvature, from those in several sets of parameters."""
    if len(blocks) == 1:
        return blocks[0]
    gradient = np.concatenate([part for part, _ in blocks])
    curvature, first = np.zeros((len(gradient), len(gradient))), 0
    for _, block in blocks:
        curvature[first : first + len(block), first : first + len(block)] = block
        first += len(block)
    return gradient, curvature


def e_step(passes: Passes, parameters: Parameters, pooled: Pooled | None = None) -> State:
    """The hyper-posterior of each mean process, and the objective. An earlier pass's result is
    used again if only θ0 has moved, and its basis still holds."""
    mean_space, mean_theta = parameters.mean_space, parameters.mean_theta
    nodes = passes.nodes(mean_space)
    is_reusable = pooled is not None and pooled.parameters.pools_as(parameters)
    if pooled is None or not is_reusable or not nodes.covers(pooled.basis, mean_theta):
        basis = nodes.choose(mean_theta)
        pooled = Pooled(parameters, basis, passes.pool(parameters, basis))
    posteriors = hyper_posteriors(pooled.statistics, mean_space, mean_theta, passes.outputs)
    log_likelihood = passes.log_jacobian + passes.sweeps.log_ratio + parameters.log_prior()
    for posterior in posteriors:
        log_likelihood += posterior.log_likelihood
    log_hyperprior = parameters.log_hyperprior() + passes.outputs.observation.log_prior
    return State(
        passes, parameters, pooled, posteriors, log_likelihood, log_likelihood + log_hyperprior
    )


def try_e_step(
    passes: Passes, parameters: Parameters, pooled: Pooled | None = None
) -> State | None:
    """The same, or None where a covariance cannot be factored."""
    try:
        state = e_step(passes, parameters, pooled)
    except UNFACTORABLE:
        return None
    return state if math.isfinite(state.objective) else None
