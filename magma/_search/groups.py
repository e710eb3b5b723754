"""The start for groups' curves, from a fit in which everyone has the common one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data.ragged import Ints
from .._fit.e_step import e_step
from .._fit.em import Fit
from .._fit.mean_parameters import with_best_mean
from .._model.fitted import with_group_kernel
from .._model.parameter_space import ParameterSpace
from .._passes.knots import KnotPlacer
from .._passes.passes import Passes
from ..kernels import EQ, Constant, Matern52

# Two groups give one difference to learn k_g from. Its likeliest variance is then often 0, and the
# intervals would vanish, so a prior keeps it within a factor of a few of the individuals' spread.
_PRIOR = {"variance": (0.0, 1.0), "lengthscale": (0.7, 0.7)}


def group_start(common: Fit, everyone: Passes, groups: Ints) -> Fit:
    parameters, passes = common.state.parameters, everyone.in_groups(groups)
    space, given = parameters.mean_space, passes.settings.group_kernel
    # A smooth mean has a few nodes, which only a smooth k_g can share.
    chosen = (Matern52() if space.knots is not None or space.weak_prior else EQ()) + Constant()
    kernel = chosen if given is None else KnotPlacer(passes).placed(given)
    both = with_group_kernel(space.kernel(parameters.mean_theta[0]), kernel)
    grouped = ParameterSpace(
        both,
        space.scales,
        space.variance,
        weak_prior=space.weak_prior,
        group_prior={} if given else _PRIOR,
    )
    start = replace(parameters, mean_space=grouped, mean_theta=np.zeros((1, grouped.size)))
    return Fit.at(with_best_mean(e_step(passes, start)))
