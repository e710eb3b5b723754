"""Refreshing the clusters' memberships τ, as in Leroy et al. (2023)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats
from .._model.parameters import Parameters
from .._numerics.linalg import softmax
from .._passes.passes import Scores

_SURE = 30.0  # log-odds beyond which a membership no longer matters


@dataclass(eq=False)
class Reassignment:
    """τ_ik ∝ π_k exp(E log N(y_i; μ_k, Ψ_i)), and the way that τ and the vector have been moving.

    Where clusters overlap, the memberships creep along a ridge. Nesterov's momentum halves the
    iterations: 17 against 38 for three clusters of the women swimmers.
    """

    log_odds: Floats  # (M, K)
    gain: float  # in the bound
    earlier: tuple[Floats, Floats] | None  # the previous iteration's log-odds and vector
    streak: int  # iterations since the momentum last failed
    vector: Floats | None = None

    def extrapolated(self, vector: Floats) -> Iterator[tuple[Floats, Floats]]:
        """τ and the vector, pushed further on, if there is momentum. Coming back for another
        proposal means that this one failed."""
        self.vector = vector
        if self.earlier is not None and self.streak:
            push = self.streak / (self.streak + 2)
            log_odds = self.log_odds + push * (self.log_odds - self.earlier[0])
            yield softmax(log_odds, axis=1), vector + push * (vector - self.earlier[1])
            self.streak = -1


def reassign(parameters: Parameters, scores: Scores, previous: Reassignment | None) -> Reassignment:
    """From a scoring pass that has shared out the weights afresh."""
    old, new = parameters.memberships, scores.weights
    log_proportions = parameters.log_proportions
    assert old is not None
    assert log_proportions is not None
    log_odds = scores.by_cluster + log_proportions
    log_odds -= log_odds.max(axis=1, keepdims=True)
    # The bound rises by the Kullback-Leibler divergence of the new memberships from the old.
    log_new = log_odds + np.log(new.max(axis=1, keepdims=True))
    gain = float(np.sum(old * (np.log(np.maximum(old, 1e-300)) - log_new), where=old > 0))
    if previous is None or previous.vector is None:
        return Reassignment(np.maximum(log_odds, -_SURE), gain, None, 0)
    earlier = (previous.log_odds, previous.vector)
    return Reassignment(np.maximum(log_odds, -_SURE), gain, earlier, previous.streak + 1)
