"""The start for groups' curves, from a fit in which everyone has the common one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._data.ragged import Ints
from .._fit.e_step import State, e_step
from .._fit.em import Fit
from .._fit.mean_parameters import with_best_mean
from .._model.fitted import with_group_kernel
from .._model.limits import check_groups
from .._model.parameter_space import ParameterSpace
from .._passes.knots import KnotPlacer
from .._passes.passes import Passes
from ..kernels import EQ, Constant, Matern52
from .spreads import with_own_spreads

# The prior on k_g: for each role, the logarithm of its centre over the default start, and the
# standard deviation of that logarithm. Without it, k_g's likeliest variance is often 0.
_VARIANCE_DEVIATION = 1.0
_LENGTHSCALE_PRIOR = (0.7, 0.7)
_DEFAULT_FRACTION = 0.25  # of the outputs' variance, which k_g has at the default start


def group_start(common: Fit, everyone: Passes, groups: Ints) -> Fit:
    # Only now are the nodes known, of which a rough mean has more than `fit` reckoned with.
    check_groups(int(groups.max()) + 1, len(common.state.pooled.statistics[0].gram) - 2)
    parameters, passes = common.state.parameters, everyone.in_groups(groups)
    space, kernel = parameters.mean_space, passes.settings.group_kernel
    prior = {}
    if kernel is None:
        # A smooth mean has a few nodes, which only a smooth k_g can share.
        is_rough = space.knots is not None or space.weak_prior
        kernel = (Matern52() if is_rough else EQ()) + Constant()
        variance_prior = (_log_variance_between_groups(common.state), _VARIANCE_DEVIATION)
        prior = {"variance": variance_prior, "lengthscale": _LENGTHSCALE_PRIOR}
    both = with_group_kernel(
        space.kernel(parameters.mean_theta[0]), KnotPlacer(passes).placed(kernel)
    )
    grouped = ParameterSpace(
        both, space.scales, space.variance, weak_prior=space.weak_prior, group_prior=prior
    )
    mean_theta = np.zeros((1, grouped.size))
    if prior and passes.outputs.contrasts is not None:
        assert grouped.prior is not None
        n_common = grouped.halves[0].n_slots
        mean_theta[0, n_common:] = grouped.clip(grouped.prior[0])[n_common:]
    start = replace(parameters, mean_space=grouped, mean_theta=mean_theta)
    state = with_best_mean(e_step(passes, start))
    return Fit.at(with_own_spreads(state))


def _log_variance_between_groups(state: State) -> float:
    """Relative to k_g's default. Contrasts leave nothing for k_g to learn its size from, yet it
    must say how far a new group may lie. So it is centred on the size of the contrasts."""
    contrasts = state.passes.outputs.contrasts
    if contrasts is None:
        return 0.0
    n_groups, n_points = len(contrasts.coding), 9
    levels = np.linspace(0, 1, n_points)
    x = np.column_stack([np.quantile(knots, levels) for knots in contrasts.sticks.knots])
    columns = contrasts.columns(np.tile(x, (n_groups, 1)), np.arange(n_groups).repeat(n_points))
    # Each row holds a departure's posterior mean, and a root of its posterior variance.
    departures = columns @ state.posteriors[0].effects[-contrasts.size :]
    variance = np.median(np.sum(departures**2, axis=1)) * n_groups / (n_groups - 1)
    return math.log(variance / (_DEFAULT_FRACTION * state.parameters.mean_space.variance))
