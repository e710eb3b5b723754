"""How much less is known of μ0 because each individual's parameters are only estimated.

An individual whose variance is underestimated counts for too much, so K̂ alone is too narrow.
Following Kackar and Harville (1984), the error of m̂ has the covariance K̂ + 2 Var_θ(m̂): once for
the spread of m̂ over the posterior of the θ_i, and once for K̂'s own bias, which is as large. A
change in θ_i moves m̂ by K̂ W_iᵀ Δα_i, so the correction is K̂ R Rᵀ K̂ for a root R at the nodes.
"""

from typing import NamedTuple

from .._data.ragged import Floats
from .hyperposterior import MeanAtInputs, Posterior


class MeanCorrection(NamedTuple):
    nodes: Floats  # (G, d)
    roots: list[Floats]  # R (G, rank), for each cluster

    def applied(self, here: MeanAtInputs, posterior: Posterior, cluster: int) -> MeanAtInputs:
        """The hyper-posterior at some inputs, with the correction as further features."""
        pulled = posterior.at(self.nodes).features()[1].T @ self.roots[cluster]
        f, g = here.features()
        return here.with_features(f, g, g @ pulled)
