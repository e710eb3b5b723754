"""The starts for what individuals may have of their own: parameters, or a scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._effects.own_parameters import OwnParameters
from .._effects.scales import Scales
from .._fit.e_step import State, e_step
from .._fit.em import Fit
from .._fit.mean_parameters import with_best_mean
from .._fit.scoring import PassScoring
from .._passes.passes import Passes

_MOST_ROUNDS = 12
_SETTLED = 1e-3  # nats for each individual, that a round moves the prior by


def with_scales(state: State, scales: Scales) -> State:
    """From an E step in which nobody has a scale yet."""
    scales, _ = scales.refreshed(PassScoring(state.passes, state.parameters, state.mean))
    return e_step(state.passes, state.parameters.with_effect(scales))


def _scale_start(common: Fit, everyone: Passes) -> Fit:
    state = common.state
    if state.passes is not everyone:
        state = e_step(everyone, state.parameters)
    return Fit.at(with_scales(state, Scales()))


def _individual_start(common: Fit, everyone: Passes) -> Fit:
    """Everyone starts at the common θ. With shrinkage, the prior is learned first and then held,
    so that the objective, log p(y) with the θ_i integrated out by Laplace's method, cannot fall."""
    parameters, shrinkage = common.state.parameters, everyone.settings.shrinkage
    space, theta = parameters.space, parameters.theta
    if "curve" in space.roles:  # Those stay common.
        space = space.with_curves_held(theta)
        theta = np.zeros(space.size)
    own = OwnParameters.at(theta, len(everyone), shrinkage)
    state = e_step(everyone, replace(parameters, space=space, theta=np.zeros(0)).with_effect(own))
    for _ in range(_MOST_ROUNDS if shrinkage else 0):
        earlier = own.population
        modes = own.modes(PassScoring(everyone, state.parameters, state.mean))
        own = OwnParameters(earlier.refitted(modes), modes.x)
        state = with_best_mean(e_step(everyone, state.parameters.with_effect(own)))
        if own.population.divergence(earlier) < _SETTLED:
            break
    return Fit.at(state)


#: By the name that `hyperparameters=` takes. Each starts from a fit with common parameters.
STARTS: dict[str, Callable[[Fit, Passes], Fit]] = {
    "common": lambda common, everyone: common,
    OwnParameters.name: _individual_start,
    Scales.name: _scale_start,
}
