"""What a set of individuals says about the mean process."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._data.ragged import Floats


@dataclass(frozen=True)
class Statistics:
    """Sums over individuals, in terms of the values of μ0 at `nodes` (G, d) and of its level.

    With interpolation weights W_i and F_i = [W_i, 1, r_i], gram = Σ F_iᵀ Ψ_i⁻¹ F_i, so it holds
    Λ and b. The sums add over threads, shards and updates, even between different nodes.
    """

    nodes: Floats
    gram: Floats  # (G + 2, G + 2)
    normaliser: float  # Σ log N(0; 0, Ψ_i)
    missed: float = 0.0  # Σ tr(Ψ_i⁻¹ (k0 − its interpolant)): the penalty in Titsias' bound

    def __post_init__(self) -> None:
        # BLAS rounds differently for the other order, and a loaded model must give the same bits.
        object.__setattr__(self, "gram", np.ascontiguousarray(self.gram))

    @property
    def precision(self) -> Floats:
        """Λ (G + 1, G + 1)"""
        return self.gram[:-1, :-1]

    @property
    def information(self) -> Floats:
        """b (G + 1)"""
        return self.gram[-1, :-1]

    @property
    def constant(self) -> float:
        """c = Σ log N(r_i; 0, Ψ_i)"""
        return self.normaliser - 0.5 * float(self.gram[-1, -1])

    def __add__(self, other: Statistics) -> Statistics:
        if np.array_equal(self.nodes, other.nodes):
            nodes, gram = self.nodes, self.gram + other.gram
        else:
            nodes = np.concatenate([self.nodes, other.nodes])
            gram = np.zeros((len(nodes) + 2, len(nodes) + 2))
            for part, first in ((self, 0), (other, len(self.nodes))):
                places = np.r_[first : first + len(part.nodes), -2, -1]
                gram[np.ix_(places, places)] += part.gram
        normaliser = self.normaliser + other.normaliser
        return Statistics(nodes, gram, normaliser, self.missed + other.missed)

    def __sub__(self, other: Statistics) -> Statistics:
        return self + Statistics(other.nodes, -other.gram, -other.normaliser, -other.missed)

    def moved(self, nodes: Floats, weights: Floats) -> Statistics:
        """In terms of other nodes, from which `weights` (G, G') interpolate the present ones."""
        change = np.zeros((len(self.gram), len(nodes) + 2))
        change[:-2, :-2], change[-2:, -2:] = weights, np.eye(2)
        return replace(self, nodes=nodes, gram=change.T @ self.gram @ change)

    def recentred(self, offset: float) -> Statistics:
        """With `offset` taken off every output."""
        gram = self.gram.copy()
        gram[-1] -= offset * gram[-2]
        gram[:, -1] -= offset * gram[:, -2]
        return replace(self, gram=gram)
