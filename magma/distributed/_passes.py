"""The passes as sums over partitions, in the terms that the one EM loop knows."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from .._fit.scales import DEGREES_OF_FREEDOM
from .._model.parameters import Parameters
from .._model.scale_prior import ScalePrior
from .._model.statistics import Statistics
from .._passes import partition
from .._passes.bases import Basis
from .._passes.mean_on_rows import MeanOnRows
from .._passes.passes import Passes, Scores
from ._partitions import Partitions

_TRIALS = np.exp([0.0, -0.1, 0.1, -0.03, 0.03, -0.01, 0.01, -0.003, 0.003])  # multiples of ν


@dataclass(frozen=True, eq=False)
class PartitionedPasses(Passes):
    """Its own panel is a sample, on whose inputs the nodes are chosen.

    The client sees no individual's scale. They stay with the partitions, as the `squares` that they
    follow from, and are refreshed where the loop would sweep sites.
    """

    partitions: Partitions = field(kw_only=True)
    total_rows: int = field(kw_only=True)
    scale_prior: ScalePrior | None = None
    squares: Partitions | None = None

    @property
    def n_rows(self) -> float:
        return self.total_rows

    @property
    def has_sites(self) -> bool:
        return self.scale_prior is not None

    def thinned(self, step: int) -> PartitionedPasses:
        """Over one partition in so many."""
        some = self.partitions.every(step)
        return replace(self, partitions=some, total_rows=self.total_rows // step)

    def pool(self, parameters: Parameters, basis: Basis) -> list[Statistics]:
        shared = self._shared(parameters, basis, [])
        return self.partitions.map(partition.pool, self.squares, shared=shared).total(_add_groups)

    def score_and_sweep(
        self,
        parameters: Parameters,
        mean: MeanOnRows,
        order: int,
        reassign: bool,
        is_first: bool = False,
    ) -> tuple[Scores, Passes]:
        shared = self._shared(parameters, mean.basis, mean.moments)
        found = self.partitions.map(partition.derivatives, self.squares, shared=shared, order=order)
        nobody: Any = np.zeros((0, 1))
        return Scores(nobody, nobody, nobody, nobody, *found.total(add_each)), self

    def swept(self, parameters: Parameters, mean: MeanOnRows, is_first: bool) -> Passes:
        assert self.scale_prior is not None
        shared = self._shared(parameters, mean.basis, mean.moments)
        squares = self.partitions.map(partition.squares, shared=shared).kept()
        trials = np.clip(self.scale_prior.degrees_of_freedom * _TRIALS, *DEGREES_OF_FREEDOM)
        priors = list(map(ScalePrior, trials.tolist()))
        terms, bounds = self.partitions.map(partition.bounds, squares, priors=priors).total(
            add_each
        )
        best = int(bounds.argmax())
        drift = float(bounds[best] - bounds[0])
        return replace(
            self,
            squares=squares,
            scale_prior=priors[best],
            log_ratio=float(terms[best]),
            drift=drift,
        )

    def _shared(self, parameters: Parameters, basis: Basis, moments: list[Any]) -> partition.Shared:
        bare = basis.on(basis.nodes[:0])
        return partition.Shared(parameters.space, parameters.theta, bare, moments, self.scale_prior)


def add_each(left: list[Any], right: list[Any]) -> list[Any]:
    return list(map(operator.add, left, right))


def _add_groups(left: list[Statistics], right: list[Statistics]) -> list[Statistics]:
    """A partition may lack the last groups."""
    return [a + b for a, b in zip_longest(left, right, fillvalue=left[0].emptied())]
