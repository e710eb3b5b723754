"""What a set of individuals says about the mean process."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._data.ragged import Floats


@dataclass(frozen=True)
class Statistics:
    """Sums over individuals, in terms of the mean's coefficients: the values of μ0 at `nodes`
    (G, d), and then E effects, which are its level and one for each covariate.

    The mean's columns are F_i = [W_i, 1, covariates], where W_i interpolates from the nodes, and
    gram = Σ [F_i, r_i]ᵀ Ψ_i⁻¹ [F_i, r_i], so it holds Λ and b. The sums add over threads, shards
    and updates, even between different nodes.
    """

    nodes: Floats
    gram: Floats  # (G + E + 1, G + E + 1)
    normaliser: float  # Σ log N(0; 0, Ψ_i)
    missed: float = 0.0  # Σ tr(Ψ_i⁻¹ (k0 − its interpolant)): the penalty in Titsias' bound

    def __post_init__(self) -> None:
        # BLAS rounds differently for the other order, and a loaded model must give the same bits.
        object.__setattr__(self, "gram", np.ascontiguousarray(self.gram))

    @property
    def precision(self) -> Floats:
        """Λ (G + E, G + E)"""
        return self.gram[:-1, :-1]

    @property
    def information(self) -> Floats:
        """b (G + E)"""
        return self.gram[-1, :-1]

    @property
    def constant(self) -> float:
        """c = Σ log N(r_i; 0, Ψ_i)"""
        return self.normaliser - 0.5 * self.gram.item(-1)

    def __add__(self, other: Statistics) -> Statistics:
        if self.nodes is other.nodes or np.array_equal(self.nodes, other.nodes):
            nodes = self.nodes
            gram = self.gram + other.gram
        else:
            # Each keeps its own nodes. They have the effects and the residuals in common.
            nodes = np.concatenate([self.nodes, other.nodes])
            n_common = len(self.gram) - len(self.nodes)
            size = len(nodes) + n_common
            gram = np.zeros((size, size))
            for part, first in ((self, 0), (other, len(self.nodes))):
                places = np.r_[first : first + len(part.nodes), len(nodes) : size]
                gram[np.ix_(places, places)] += part.gram
        normaliser = self.normaliser + other.normaliser
        return Statistics(nodes, gram, normaliser, self.missed + other.missed)

    def __sub__(self, other: Statistics) -> Statistics:
        return self + Statistics(other.nodes, -other.gram, -other.normaliser, -other.missed)

    def emptied(self) -> Statistics:
        """Those of no rows, on the same nodes."""
        return Statistics(self.nodes, np.zeros_like(self.gram), 0.0)

    def moved(self, nodes: Floats, interpolant: Floats) -> Statistics:
        """In terms of other nodes, from which `interpolant` (G, G') gives the present ones."""
        change = block_diag(interpolant, np.eye(len(self.gram) - len(self.nodes)))
        return replace(self, nodes=nodes, gram=change.T @ self.gram @ change)

    def recentred(self, offset: float) -> Statistics:
        """With `offset` taken off every output."""
        gram = self.gram.copy()
        level = len(self.nodes)  # the level's row and column
        gram[-1] -= offset * gram[level]
        gram[:, -1] -= offset * gram[:, level]
        return replace(self, gram=gram)

    def without_effects(self, variances: Floats) -> Statistics:
        """With the effects integrated out under priors of these variances (E), one at a time."""
        gram = self.gram
        normaliser = self.normaliser
        size = len(self.nodes)
        for place, variance in enumerate(variances.tolist(), size):
            inflation = 1 + variance * gram.item(place, place)
            gram = gram - gram[place, :, None] * (gram[place] * (variance / inflation))
            normaliser -= 0.5 * math.log(inflation)
        # The residuals' row and column move up, to follow the nodes'.
        gram[size] = gram[-1]
        gram[:, size] = gram[:, -1]
        return Statistics(self.nodes, gram[: size + 1, : size + 1], normaliser, self.missed)
