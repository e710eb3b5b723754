"""The M step: Propositions 2 and 3 of Leroy et al. (2022).

At the E step's own parameters, the M step's objective has the gradient of log p(y). So the common
θ and θ0 take one Newton step together, and secants correct its curvature for what μ0 absorbs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data.ragged import Floats
from .._model.parameters import Parameters
from .._numerics.newton import TrustRegion
from .e_step import State, try_e_step
from .individual_parameters import individual_modes
from .memberships import Reassignment, reassign
from .scales import rescale

_MOST_REJECTIONS = 12
_DIFFERENCE_STEP = 1e-4
_ONLY = slice(None)  # the trust region's one problem


@dataclass(eq=False)
class Step:
    """One M step's result."""

    state: State  # that it starts from
    refreshed: Parameters  # with each individual's new memberships, scale or θ_i
    sure_gain: float  # the least that those raise the objective by
    region: TrustRegion  # around the common θ and θ0
    modes: TrustRegion | None = None  # around the θ_i
    reassignment: Reassignment | None = None

    def proposals(self) -> Iterator[tuple[Parameters, float]]:
        """Ever more cautious parameters, each with the gain that it promises."""
        for attempt in range(_MOST_REJECTIONS):
            (x,), (gain,) = self.region.propose()
            if attempt == 0 and self.reassignment is not None:
                for memberships, further in self.reassignment.extrapolated(x):
                    bolder = replace(self.refreshed, memberships=memberships)
                    yield with_vector(bolder, self.region.clip(further)), self.sure_gain + gain
            yield with_vector(self.refreshed, x), self.sure_gain + gain
            self.region.reject(_ONLY, x[None])


def m_step(state: State, previous: Step | None) -> Step:
    if previous is not None and previous.state is state:
        return previous
    passes, parameters = state.passes, state.parameters
    clustered, sure_gain, modes, reassignment = parameters.memberships is not None, 0.0, None, None
    gradient, curvature = np.zeros(0), np.zeros((0, 0))
    if parameters.population is None:
        scores = passes.score(parameters, state.mean, summed=True, reassign=clustered)
        gradient, curvature = parameters.space.with_prior(
            parameters.theta, scores.gradient, scores.curvature
        )
        if parameters.scale_prior is not None:
            parameters, sure_gain = rescale(parameters, scores, passes.panel.counts)
    else:
        modes, sure_gain = individual_modes(state)
        parameters = replace(parameters, theta=modes.x)
        if clustered:
            scores = passes.score(parameters, state.mean, differentiate=False, reassign=True)
    if clustered:
        reassignment = reassign(parameters, scores, previous.reassignment if previous else None)
        parameters = replace(parameters, memberships=scores.weights)
        sure_gain += reassignment.gain

    x, objective = as_vector(parameters)[None], np.array([state.objective])
    derivatives = joint_derivatives(state, gradient, curvature)
    if previous is None:
        region = TrustRegion(x, objective, *derivatives, _bounds(state))
    else:
        region = previous.region
        region.accept(_ONLY, x, objective, *derivatives, secant=not clustered and modes is None)
    return Step(state, parameters, sure_gain, region, modes, reassignment)


def as_vector(parameters: Parameters) -> Floats:
    """What all the individuals share: θ, unless each has its own, and the rows of θ0."""
    return np.concatenate(
        [[] if parameters.population else parameters.theta, *parameters.mean_theta]
    )


def with_vector(parameters: Parameters, x: Floats) -> Parameters:
    n_own = len(x) - parameters.mean_theta.size
    theta = parameters.theta if parameters.population else x[:n_own]
    return replace(
        parameters, theta=theta, mean_theta=x[n_own:].reshape(parameters.mean_theta.shape)
    )


def joint_derivatives(state: State, gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """The gradient (1, S) and a block-diagonal curvature (1, S, S) in the vector, given θ's."""
    gradients, curvatures = _mean_derivatives(state)
    joint_gradient = np.concatenate([gradient, *gradients])
    joint_curvature, first = np.zeros((len(joint_gradient),) * 2), 0
    for block in (curvature, *curvatures):
        joint_curvature[first : first + len(block), first : first + len(block)] = block
        first += len(block)
    return joint_gradient[None], joint_curvature[None]


def _mean_derivatives(state: State) -> tuple[Floats, Floats]:
    """The objective's gradient (rows, S0) and curvature (rows, S0, S0) in θ0."""
    theta = state.parameters.mean_theta
    gradient, curvature = np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
    for cluster, posterior in enumerate(state.posteriors if theta.size else []):
        first, second = posterior.derivatives()
        gradient[cluster % len(theta)] += first
        curvature[cluster % len(theta)] += second
    gradient, curvature = state.parameters.mean_space.in_theta(gradient, curvature)
    gradient, curvature = state.parameters.mean_space.with_prior(theta, gradient, curvature)
    if state.pooled.basis.approximate:  # the interpolant and the penalty move with θ0 too
        for place in np.ndindex(theta.shape):
            moved = theta.copy()
            moved[place] += _DIFFERENCE_STEP
            nearby = try_e_step(state.passes, replace(state.parameters, mean_theta=moved)) or state
            gradient[place] = (nearby.objective - state.objective) / _DIFFERENCE_STEP
    return gradient, curvature


def _bounds(state: State) -> tuple[Floats, Floats]:
    """Of the vector. Where nothing is to be optimised, they pin it."""
    parameters = state.parameters
    if not state.passes.settings.optimize:
        return as_vector(parameters), as_vector(parameters)
    spaces = [] if parameters.population else [parameters.space]
    spaces += [parameters.mean_space] * len(parameters.mean_theta)
    return np.concatenate([s.lower for s in spaces]), np.concatenate([s.upper for s in spaces])
