"""The starts for what individuals may have of their own: parameters, or a scale."""

from dataclasses import replace

import numpy as np

from .._fit.e_step import e_step
from .._fit.em import Fit, em
from .._model.population import Population
from .._model.scale_prior import ScalePrior
from .._passes.passes import Passes

_FIRST_DEGREES_OF_FREEDOM = 6.0
_FIRST_VARIANCE = 0.5
_MOST_ROUNDS = 12
_SETTLED = 1e-3  # nats for each individual, that a round moves the prior by


def scale_start(common: Fit, everyone: Passes) -> Fit:
    """Everyone starts at a scale of 1."""
    prior, scale = ScalePrior(_FIRST_DEGREES_OF_FREEDOM), np.ones(len(everyone))
    return Fit.at(
        e_step(everyone, replace(common.state.parameters, scale=scale, scale_prior=prior))
    )


def individual_start(common: Fit, everyone: Passes) -> Fit:
    """Everyone starts at the common θ. With shrinkage, the prior is learned first and then held,
    so that the objective, log p(y) with the θ_i integrated out by Laplace's method, cannot fall."""
    parameters, shrinkage = common.state.parameters, everyone.settings.shrinkage
    if "curve" in parameters.space.roles:  # those stay common
        space = parameters.space.with_curves_held(parameters.theta)
        parameters = replace(parameters, space=space, theta=np.zeros(space.size))
    centre = parameters.theta
    population = Population(centre, _FIRST_VARIANCE * np.eye(len(centre)) if shrinkage else None)
    theta = np.tile(centre, (len(everyone), 1))
    state = e_step(everyone, replace(parameters, theta=theta, population=population))
    for _ in range(_MOST_ROUNDS if shrinkage else 0):
        fit = em(Fit.at(state), tol=0.04 * len(everyone), more=1)
        if fit.step is None or fit.step.modes is None:
            break
        population, earlier = population.refitted(fit.step.modes), population
        state = e_step(
            everyone, replace(fit.state.parameters, population=population), fit.state.pooled
        )
        if population.divergence(earlier) < _SETTLED:
            break
    return Fit.at(state)
