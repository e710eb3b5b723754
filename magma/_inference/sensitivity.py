"""How much less is known of μ0 because each individual's parameters are only estimated.

An individual whose variance is underestimated gets too much weight, so K̂ alone is too narrow.
Following Kackar and Harville (1984), the error of m̂ has the covariance K̂ + 2 Var_θ(m̂): once for
the spread of m̂ over the posterior of the θ_i, and once for K̂'s own bias, which is as large. A
change in θ_i moves m̂ by K̂ W_iᵀ Δα_i, so the correction is K̂ R Rᵀ K̂ for a root R at the nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, starts_of
from .hyperposterior import Evaluation, HyperPosterior
from .linalg import pivoted_cholesky
from .population import Population
from .problem import Problem, State
from .workers import split


class Sensitivity(NamedTuple):
    nodes: Floats  # (G, d)
    roots: list[Floats]  # R (G, rank), for each cluster

    def widened(self, here: Evaluation, posterior: HyperPosterior, cluster: int) -> Evaluation:
        """The hyper-posterior at some inputs, with the correction as further features."""
        there = posterior.evaluate(self.nodes)
        pulled = there.features[there.rows, there.n_negative :].T @ self.roots[cluster]
        added = here.features[:, here.n_negative :] @ pulled
        variance = here.variance + (added**2).sum(axis=1)[here.rows]
        return here._replace(variance=variance, features=np.hstack([here.features, added]))


def measure_sensitivity(problem: Problem, state: State, population: Population) -> Sensitivity:
    """Δα comes from steps of one posterior standard deviation, each way along each axis."""
    curves, family, theta = problem.sample.curves, problem.family, state.point.theta
    basis, weights = state.pooled.basis, problem.weights(state.point)
    spreads = np.linalg.inv(problem.score(state).curvature + population.precision)
    axes = np.linalg.cholesky((spreads + spreads.transpose(0, 2, 1)) / 2)
    totals = np.zeros((weights.shape[1], len(basis.nodes), len(basis.nodes)))
    chunks = split(curves.counts.astype(np.float64) * (10 * len(basis.nodes)))
    for axis in np.moveaxis(axes, 2, 0):
        up, down = np.zeros((2, len(curves.y)))
        problem.score(state, theta=family.clip(theta + axis), alpha=up)
        problem.score(state, theta=family.clip(theta - axis), alpha=down)

        def work(chunk: slice, change: Floats = (up - down) / 2) -> Floats:
            part = curves.select(chunk)
            rows = part.rows()
            pulls = basis.weights(curves.x[rows]) * change[rows, None]
            pulls = np.add.reduceat(pulls, starts_of(part.counts))
            return np.array([(pulls.T * share**2) @ pulls for share in weights[chunk].T])

        for total in problem.setting.workers.map(work, chunks):
            totals += total
    return Sensitivity(basis.nodes, [pivoted_cholesky(2 * total, 1e-10)[0] for total in totals])
