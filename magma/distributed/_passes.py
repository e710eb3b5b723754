"""The passes as sums over partitions, in the terms that the one EM loop knows."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._effects.scales import Scales
from .._model.parameters import Parameters
from .._model.scores import Misfits, MisfitsAnywhere, Scores
from .._model.statistics import Statistics
from .._passes import partition
from .._passes.bases import Basis
from .._passes.mean_on_rows import MeanOnRows
from .._passes.passes import Passes
from ._partitions import Partitions


@dataclass(frozen=True)
class PartitionedMisfits:
    """The individuals' misfits stay with their partitions, and only sums reach the client."""

    scored: Partitions

    def total(self, function: Callable[[Misfits], Floats]) -> Floats:
        return self.scored.map(partition.misfit_total, function=function).total(operator.add)

    def each(self, function: Callable[[Misfits], Floats]) -> None:
        return None


@dataclass(eq=False)
class PartitionedScores(Scores):
    scored: Partitions = field(kw_only=True)

    def misfits(self) -> PartitionedMisfits:
        return PartitionedMisfits(self.scored)


@dataclass(frozen=True, eq=False)
class PartitionedPasses(Passes):
    """Its own panel is a sample, on whose inputs the nodes are chosen."""

    partitions: Partitions = field(kw_only=True)
    total_rows: int = field(kw_only=True)

    @property
    def n_rows(self) -> float:
        return self.total_rows

    def thinned(self, step: int) -> PartitionedPasses:
        """Over one partition in so many."""
        some = self.partitions.every(step)
        return replace(self, partitions=some, total_rows=self.total_rows // step)

    def pool(self, parameters: Parameters, basis: Basis) -> list[Statistics]:
        kept, shared = _sent(parameters, basis, [])
        return self.partitions.map(partition.pool, kept, shared=shared).total(_add_groups)

    def totals(
        self, parameters: Parameters, mean: MeanOnRows, order: int, reweigh: bool = False
    ) -> Scores:
        kept, shared = _sent(parameters, mean.basis, mean.moments)
        scored = self.partitions.map(partition.score, kept, shared=shared, order=order)
        if self.settings.hyperparameters == Scales.name:  # Their fitter will ask for the misfits.
            scored = scored.kept()
        gradient = curvature = np.zeros(0)
        if order:
            gradient, curvature = scored.map(partition.derivatives).total(add_each)
        nobody: Any = np.zeros((0, 1))
        return PartitionedScores(nobody, nobody, nobody, nobody, gradient, curvature, scored=scored)


def _sent(
    parameters: Parameters, basis: Basis, moments: list[Floats]
) -> tuple[Partitions | None, partition.Shared]:
    """What each partition has kept for the parameters' scales, and what they all are sent."""
    kept, scales = None, None
    for effect in parameters.effects:
        assert isinstance(effect, Scales)
        assert isinstance(effect.misfits, PartitionedMisfits)
        kept = effect.misfits.scored
        scales = replace(effect, misfits=None)
    effects = partial(_effects_of_a_partition, scales)
    bare = basis.on(basis.nodes[:0])
    return kept, partition.Shared(parameters.space, parameters.theta, bare, moments, effects)


def _effects_of_a_partition(
    scales: Scales | None, misfits: MisfitsAnywhere | None
) -> tuple[Scales, ...]:
    return () if scales is None else (replace(scales, misfits=misfits),)


def add_each(left: list[Any], right: list[Any]) -> list[Any]:
    return list(map(operator.add, left, right))


def _add_groups(left: list[Statistics], right: list[Statistics]) -> list[Statistics]:
    """A partition may lack the last groups."""
    return [a + b for a, b in zip_longest(left, right, fillvalue=left[0].emptied())]
