"""From pooled statistics to the posteriors of the mean curves: one, each cluster's, or each
group's.

Group g has the curve μ0 + δ_g, with δ_g ~ GP(0, k_g). Its rows are pooled apart, and δ_g is
eliminated from them, so that the cost is linear in the number of groups.
"""

from __future__ import annotations

from functools import reduce
from operator import add

import numpy as np

from .._data.ragged import Floats
from .._numerics.caching import cached_property
from .hyperposterior import HyperPosterior, MeanAtInputs, MeanPrior, Posterior
from .outputs import Outputs
from .parameter_space import ParameterSpace
from .statistics import Statistics


def hyper_posteriors(
    statistics: list[Statistics], space: ParameterSpace, mean_theta: Floats, outputs: Outputs
) -> list[Posterior]:
    """One for each cluster's statistics, under its own row of θ0 or under the only one. With
    groups, one for each of them, and then one for a group without rows."""
    if space.group_prior is not None:
        return _of_groups(statistics, space, space.values(mean_theta)[0], outputs)
    nodes = statistics[0].nodes
    variances = outputs.effect_variances(len(statistics))
    values = space.values(mean_theta)
    posteriors: list[Posterior] = []
    for cluster, part in enumerate(statistics):
        if cluster < len(values):
            prior = MeanPrior(space.program, values[cluster], space.knots, nodes, variances)
        posteriors.append(HyperPosterior(prior, part))
    return posteriors


def _of_groups(
    statistics: list[Statistics], space: ParameterSpace, values: Floats, outputs: Outputs
) -> list[Posterior]:
    nodes = statistics[0].nodes
    variances = outputs.effect_variances(1)
    common_kernel, group_kernel = space.halves
    common_values, group_values = np.split(values, [len(common_kernel.entries)])

    # The effects belong to μ0, so δ_g has none.
    group_prior = MeanPrior(group_kernel.program, group_values, space.knots, nodes, 0 * variances)
    no_rows = statistics[0].emptied()
    departures = [HyperPosterior(group_prior, part) for part in (*statistics, no_rows)]

    common_values = np.append(common_values, 0)  # The last value is the noise, and μ0 has none.
    common_prior = MeanPrior(common_kernel.program, common_values, space.knots, nodes, variances)
    common = HyperPosterior(common_prior, reduce(add, (each.eliminated for each in departures)))

    both = MeanPrior(space.program, values, space.knots, nodes, variances)
    return [
        GroupPosterior(both, common, each, common_kernel.n_slots, carries=each is departures[-1])
        for each in departures
    ]


class GroupPosterior(Posterior):
    """Of μ0 + δ_g. `departure` is δ_g's posterior if μ0's coefficients β were 0; given β, its mean
    is less by K̂_δ Λ β. The features g are those that the groups share through β, and then δ_g's.
    The group without rows carries μ0's contribution to log p(y) and to its derivatives."""

    common: HyperPosterior

    def __init__(
        self,
        prior: MeanPrior,
        common: HyperPosterior,
        departure: HyperPosterior,
        n_common: int,
        carries: bool,
    ) -> None:
        self.prior = prior
        self.common = common
        self._departure = departure
        self._carries = carries
        self._n_common = n_common  # of k0's parameters
        self.log_likelihood = common.log_likelihood if carries else 0.0

    def moments(self) -> Floats:
        return self._moments

    def derivatives(self) -> tuple[Floats, Floats]:
        # With δ_g integrated out, μ0 is all that is unknown.
        rest = self._departure.eliminated
        pulled = rest.precision @ self.common.moments()
        alpha = rest.information - pulled[:, 0]
        explained = pulled[:, 1:].copy()
        own_gradient, own_curvature = self._departure.prior.derivatives(rest, alpha, explained)

        # θ0 has k0's parameters first, and then k_g's.
        n_common = self._n_common
        size = n_common + len(own_gradient)
        gradient = np.zeros(size)
        curvature = np.zeros((size, size))
        gradient[n_common:] = own_gradient
        curvature[n_common:, n_common:] = own_curvature
        if self._carries:
            gradient[:n_common], curvature[:n_common, :n_common] = self.common.derivatives()
        return gradient, curvature

    def at(self, x: Floats, covariates: Floats | None = None) -> MeanAtInputs:
        common = self.common.at(x, covariates)
        own = self._departure.at(x)
        f, g = common.features()
        own_f, own_g = own.features()
        _, own_g_at_nodes = self._at_nodes.features()
        with_nodes = own_g @ own_g_at_nodes.T + own.unexplained(self._at_nodes)
        taken = with_nodes @ self._pulled[: len(self.prior.nodes)]
        if self.prior.knots is not None:
            own_f = own_f[:, 1:]  # One flag for the inputs beyond the knots serves both.
        f = np.hstack([f, own_f])
        here = common.with_features(f, g - taken[:, 1:], own_g)
        mean = common.mean + own.mean - taken[:, 0]
        prior = None if common.prior is None else self.prior
        return here._replace(mean=mean, n_negative=f.shape[1], prior=prior)

    @cached_property
    def _pulled(self) -> Floats:
        """Λ [m̂, S] of μ0"""
        return self._departure.statistics.precision @ self.common.moments()

    @cached_property
    def _at_nodes(self) -> MeanAtInputs:
        return self._departure.at(self.prior.nodes)

    @cached_property
    def _moments(self) -> Floats:
        own = self._departure.moments()
        shared = self.common.moments() - own[:, 1:] @ (own[:, 1:].T @ self._pulled)
        shared[:, 0] += own[:, 0]
        return np.concatenate([shared, own[:, 1:]], axis=1)
