"""What a scoring pass finds: the M step's objective, and its derivatives in θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._data.ragged import Floats, Ints
from .observation import RowScores


class Misfits(NamedTuple):
    """How far each of M individuals lies from the mean process."""

    counts: Ints  # (M): its rows
    squares: Floats  # (M): tr(Ψ_i⁻¹ R_i), at a scale of 1
    scale: Floats  # (M): the scale that it had in the pass

    def total(self, function: Callable[[Misfits], Floats]) -> Floats:
        return function(self)

    def each(self, function: Callable[[Misfits], Floats]) -> Floats:
        return function(self)


class MisfitsAnywhere(Protocol):
    """`Misfits` in this process, or in parts on a cluster's workers."""

    def total(self, function: Callable[[Misfits], Floats]) -> Floats:
        """The sum of a function over the parts."""

    def each(self, function: Callable[[Misfits], Floats]) -> Floats | None:
        """A function's value for each individual, or None if they are elsewhere."""


class Totals(NamedTuple):
    """Weighted sums of `Scores` over the individuals, at each of B values of θ."""

    objective: Floats  # (B)
    squares: Floats  # (B)
    gradient: Floats  # (B, S)
    curvature: Floats  # (B, S, S)


@dataclass(eq=False)
class Scores:
    counts: Ints  # (M): each individual's rows
    by_cluster: Floats  # (M, K): E log N(y_i; μ_k, Ψ_i)
    squares: Floats  # (M, K): tr(Ψ_i⁻¹ R_ik)
    weights: Floats  # w_ik (M, K): multiplicity times membership
    gradient: Floats  # (M, S), or (S) if summed
    curvature: Floats  # (M, S, S), or (S, S) if summed
    scale: Floats | None = None  # (M): any scales that the individuals had
    rows: RowScores | None = None  # if the rows have stand-ins to refresh

    @property
    def objective(self) -> Floats:
        """Σ_k w_ik by_cluster_ik (M)"""
        if self.weights.shape[1] == 1:
            return self.by_cluster[:, 0] * self.weights[:, 0]
        return (np.where(self.weights > 0, self.by_cluster, 0) * self.weights).sum(axis=1)

    def misfits(self) -> MisfitsAnywhere:
        scale = np.ones(len(self.counts)) if self.scale is None else self.scale
        return Misfits(self.counts, (self.squares * self.weights).sum(axis=1) * scale, scale)
