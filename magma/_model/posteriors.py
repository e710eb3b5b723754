"""From pooled statistics to the posteriors of the mean curves: one, each cluster's, or each
group's.

Group g has the curve μ0 + δ_g, with δ_g ~ GP(0, k_g). Its rows are pooled apart, and δ_g is
eliminated from them, so that the cost is linear in the number of groups.
"""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add

import numpy as np

from .._data.ragged import Floats
from .hyperposterior import HyperPosterior, MeanAtInputs, MeanPrior, Posterior
from .outputs import Outputs
from .parameter_space import ParameterSpace
from .statistics import Statistics


def hyper_posteriors(
    statistics: list[Statistics], space: ParameterSpace, mean_theta: Floats, outputs: Outputs
) -> list[Posterior]:
    """One for each cluster's statistics, under its own row of θ0 or under the only one. With
    groups, one for each of them, and then one for a group without rows."""
    nodes, knots, rows = statistics[0].nodes, space.knots, space.values(mean_theta)
    if space.group_prior is None:
        variances = outputs.effect_variances(len(statistics))
        priors = [MeanPrior(space.program, row, knots, nodes, variances) for row in rows]
        return [HyperPosterior(priors[k % len(priors)], part) for k, part in enumerate(statistics)]
    (left, right), variances = space.halves, outputs.effect_variances(1)
    first, rest = np.split(rows[0], [len(left.entries)])
    own = MeanPrior(right.program, rest, knots, nodes, 0 * variances)
    departures = [HyperPosterior(own, part) for part in (*statistics, statistics[0].emptied())]
    total = reduce(add, (each.eliminated for each in departures))
    common = HyperPosterior(
        MeanPrior(left.program, np.append(first, 0), knots, nodes, variances), total
    )
    both = MeanPrior(space.program, rows[0], knots, nodes, variances)
    return [
        GroupPosterior(both, common, each, left.n_slots, each is departures[-1])
        for each in departures
    ]


class GroupPosterior(Posterior):
    """Of μ0 + δ_g. `departure` is δ_g's posterior if μ0's coefficients β were 0; given β, its mean
    is less by K̂_δ Λ β. The features g are those that the groups share through β, and then δ_g's.
    The group without rows carries μ0's share of log p(y) and of its derivatives."""

    def __init__(
        self,
        prior: MeanPrior,
        common: HyperPosterior,
        departure: HyperPosterior,
        n_common: int,
        carries: bool,
    ) -> None:
        self.prior, self.common, self._departure, self._carries = prior, common, departure, carries
        self._n_common = n_common  # of k0's parameters
        self.log_likelihood = common.log_likelihood if carries else 0.0

    def moments(self) -> Floats:
        return self._moments

    def derivatives(self) -> tuple[Floats, Floats]:
        rest = self._departure.eliminated  # with δ_g integrated out, μ0 is all that is unknown
        pulled = rest.precision @ self.common.moments()
        alpha, explained = rest.information - pulled[:, 0], pulled[:, 1:].copy()
        gradient, curvature = self._departure.prior.derivatives(rest, alpha, explained)
        count, total = self._n_common, self._n_common + len(gradient)
        joint = np.zeros(total), np.zeros((total, total))
        joint[0][count:], joint[1][count:, count:] = gradient, curvature
        if self._carries:
            joint[0][:count], joint[1][:count, :count] = self.common.derivatives()
        return joint

    def at(self, x: Floats, covariates: Floats | None = None) -> MeanAtInputs:
        here, own = self.common.at(x, covariates), self._departure.at(x)
        (f, g), (own_f, own_g) = here.features(), own.features()
        with_nodes = own_g @ self._at_nodes.features()[1].T + own.unexplained(self._at_nodes)
        taken = with_nodes @ self._pulled[: len(self.prior.nodes)]
        f = np.hstack([f, own_f[:, self.prior.knots is not None :]])  # one flag serves both
        here = here.with_features(f, g - taken[:, 1:], own_g)
        mean, prior = here.mean + own.mean - taken[:, 0], here.prior and self.prior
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
