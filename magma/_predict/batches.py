"""A forecast's individuals in batches, so that their rows and covariances are plain arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints, equal_runs, stable_order, starts_of
from .._model.limits import check_covariance
from .._passes.workers import Workers
from .distribution import Distribution

# The numbers that a batch may hold at once.
_ENTRIES = 1 << 20


class Batch(NamedTuple):
    """m individuals who have n rows each."""

    individuals: Ints  # (m), ascending
    rows: Ints  # (m, n): their rows of the forecast, in the order of their inputs


@dataclass(frozen=True, eq=False)
class SortedRows:
    """A forecast's rows, by individual and then by the first input."""

    order: Ints  # (T)
    counts: Ints  # (M)
    inputs: Floats  # (T): the first input, in the forecast's own order

    @classmethod
    def of(cls, owners: Ints, inputs: Floats) -> SortedRows:
        order = stable_order(owners)
        is_same_individual = np.diff(owners[order]) == 0
        if (is_same_individual & (np.diff(inputs[order]) < 0)).any():
            order = np.lexsort((inputs, owners))
        return cls(order, np.bincount(owners), inputs)

    def batches(
        self, individuals: Ints | None = None, per_individual: int = 0, per_row: int = 0
    ) -> Iterator[Batch]:
        """Of everyone, by default. Besides the covariances, the caller will hold so many numbers
        for each individual, and for each row."""
        if individuals is None:
            individuals = np.arange(len(self.counts))
        individuals = individuals[np.lexsort((individuals, self.counts[individuals]))]
        starts = starts_of(self.counts)
        for run in equal_runs(self.counts[individuals]):
            n = int(self.counts[individuals[run.start]])
            size = max(_ENTRIES // (n * (n + per_row) + per_individual), 1)
            for first in range(run.start, run.stop, size):
                some = individuals[first : min(first + size, run.stop)]
                yield Batch(some, self.order[starts[some, None] + np.arange(n)])


def covariances(member: Distribution, batch: Batch) -> Iterator[tuple[Ints, int, Floats]]:
    """Some places (k) in the batch, a component, and its covariances (k, n, n) for them. Those
    are on the transformed scale, and include any Gaussian noise."""
    n = batch.rows.shape[1]
    check_covariance(n)
    if member.source is None:
        variances = member.mixture.variances[0, batch.rows]
        yield np.arange(len(variances)), 0, variances[:, :, None] * np.eye(n)
        return
    # The source has each individual's rows in the forecast's order.
    is_sorted = (np.diff(batch.rows) > 0).all()
    for joint in member.source.joint(member.first + batch.individuals, Workers(1)):
        places = batch.individuals.searchsorted(joint.members - member.first)
        flat = joint.matrices.reshape(len(places), n * n)
        flat[:, :: n + 1] += joint.noise.reshape(-1, n)
        matrices = flat.reshape(-1, n, n)
        if not is_sorted:
            ranks = batch.rows[places].argsort().argsort()
            each = np.arange(len(places))[:, None, None]
            matrices = matrices[each, ranks[:, :, None], ranks[:, None, :]]
        yield places, joint.component, matrices
