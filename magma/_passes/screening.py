"""Rows that would mislead a fit: copies of others, and gross outliers."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._data.outcomes import is_count
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, owners
from .._model.fitted import FittedModel
from .leave_one_out import leave_one_out
from .workers import Workers

_TYPICAL = 0.9  # the quantile of a size that counts as typical
_ROWS_FOR_TYPICAL = 2000
# An output is a suspect if it is this many typical distances from the median or from a neighbour.
_SUSPECT = 5.0
_MOST_SUSPECTS = 32
# It is gross if it is this many typical errors from its forecast. Real panels reach 85.
_GROSS = 100.0
# A lesser error is gross too if it sways the fit, by making up this fraction of all the squared
# z-scores.
_LESSER = 10.0
_SWAYING_FRACTION = 0.2
_LEAST_Z = 8.0
_SMALL_COUNT = 5


def copied_rows(panel: Panel) -> Ints:
    """The rows that repeat the one before in every column, unless that could be chance.

    A copy tells the model that there is no noise. But rounded outputs tie now and then, so rows
    are copies only if they tie far more often at the same inputs than at neighbouring ones.
    """
    replicates = panel.x[1:, 0] == panel.x[:-1, 0]
    replicates[panel.starts[1:] - 1] = False
    if not replicates.any():
        return np.zeros(0, dtype=np.int64)
    for columns in (panel.x, panel.covariates):
        if columns is not None:
            replicates &= (columns[1:] == columns[:-1]).all(axis=1)
    ties = panel.y[1:] == panel.y[:-1]
    neighbours = ~replicates
    neighbours[panel.starts[1:] - 1] = False
    chance = (ties & neighbours).sum() / max(neighbours.sum(), 1)
    copies = np.flatnonzero(ties & replicates) + 1
    if len(copies) > replicates.sum() * (1 + chance) / 2:
        return copies
    return np.zeros(0, dtype=np.int64)


def without_rows(panel: Panel, rows: Ints) -> Panel:
    lost = np.bincount(owners(panel.counts)[rows], minlength=len(panel))
    return panel.with_rows(np.delete(np.arange(len(panel.y)), rows), panel.counts - lost)


def suits_counts(panel: Panel) -> bool:
    """Whether the outputs are whole numbers, and small enough for that to matter."""
    return bool(np.quantile(panel.y, 0.25) <= _SMALL_COUNT and is_count(panel.y).all())


def suits_powers(panel: Panel) -> bool:
    """Whether the outputs are amounts: some positive, not all the same, and hardly any negative."""
    return bool(panel.y.max() > max(panel.y.min(), 0) and np.mean(panel.y < 0) < 0.02)


def gross_outliers(model: FittedModel, workers: Workers) -> tuple[Ints, Floats]:
    """Training rows, worst first and at most one for each individual, and their z-scores."""
    panel = model.training_set.everyone
    assert panel is not None
    suspects = _suspects(panel)
    if len(suspects) == 0:
        return suspects, np.zeros(0)
    others = np.arange(0, len(panel), 1 + len(panel.y) // _ROWS_FOR_TYPICAL)
    chosen = panel.select(np.union1d(suspects, others))
    _, variance, z = leave_one_out(model, chosen.compact(), workers)
    errors = np.abs(z) * np.sqrt(variance)
    sways_the_fit = z**2 > _SWAYING_FRACTION * len(panel.y)
    limit = np.where(sways_the_fit, _LESSER, _GROSS) * _typical(errors)
    gross = np.flatnonzero((errors > limit) & (np.abs(z) > _LEAST_Z))
    gross = gross[np.argsort(-np.abs(z[gross]), kind="stable")]
    _, worst_of_each = np.unique(owners(chosen.counts)[gross], return_index=True)
    gross = gross[np.sort(worst_of_each)]
    return chosen.rows()[gross], z[gross]


def _suspects(panel: Panel) -> Ints:
    """Individuals worth a closer look, found without a model, so that clean data cost little."""
    sample = panel.y[:: 1 + len(panel.y) // _ROWS_FOR_TYPICAL]
    middle = len(sample) // 2
    median = np.partition(sample, middle)[middle]
    distances = np.abs(sample - median)

    head = panel.y[:_ROWS_FOR_TYPICAL]
    jumps = np.abs(head[1:] - head[:-1])
    n_in_head = panel.starts.searchsorted(len(head))
    jumps[panel.starts[1:n_in_head] - 1] = 0  # A step to the next individual is no jump.

    # Each individual's largest distance from the median, and its largest jump.
    extremes = _core.extremes_of_runs(panel.y, panel.starts, panel.counts, median)
    found = []
    for largest, usual in zip(extremes, (distances, jumps), strict=True):
        (members,) = (largest > _SUSPECT * _typical(usual)).nonzero()
        worst_first = (-largest[members]).argsort(kind="stable")
        found.append(members[worst_first[:_MOST_SUSPECTS]])
    return np.concatenate(found)


def _typical(sizes: Floats) -> float:
    if len(sizes) == 0:
        return 0.0
    place = int(_TYPICAL * len(sizes))
    return float(np.partition(sizes, place)[place])
