"""Refreshing the clusters' memberships τ, as in Leroy et al. (2023)."""

from dataclasses import replace

import numpy as np

from .._model.parameters import Parameters
from .._passes.passes import Scores


def reassign(parameters: Parameters, scores: Scores) -> tuple[Parameters, float]:
    """τ_ik ∝ π_k exp(E log N(y_i; μ_k, Ψ_i)), from a scoring pass that has shared out the weights
    afresh. The bound rises by the Kullback-Leibler divergence of the new τ from the old."""
    old, new, log_proportions = parameters.memberships, scores.weights, parameters.log_proportions
    assert old is not None
    assert log_proportions is not None
    log_new = scores.by_cluster + log_proportions
    log_new += np.log(new.max(axis=1, keepdims=True)) - log_new.max(axis=1, keepdims=True)
    gain = np.sum(old * (np.log(np.maximum(old, 1e-300)) - log_new), where=old > 0)
    return replace(parameters, memberships=new), float(gain)
