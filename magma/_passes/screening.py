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
_SUSPECT, _MOST_SUSPECTS = 5.0, 32
# It is gross if it is this many typical errors from its forecast. Real panels reach 85, so a lesser
# error must also make up this share of all the squared z-scores, which is what sways the fit.
_GROSS, _LESSER, _SWAYING = 100.0, 10.0, 0.2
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
    ties, neighbours = panel.y[1:] == panel.y[:-1], ~replicates
    neighbours[panel.starts[1:] - 1] = False
    chance = (ties & neighbours).sum() / max(neighbours.sum(), 1)
    copies = np.flatnonzero(ties & replicates) + 1
    return copies if len(copies) > replicates.sum() * (1 + chance) / 2 else copies[:0]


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
    limit = np.where(z**2 > _SWAYING * len(panel.y), _LESSER, _GROSS) * _typical(errors)
    gross = np.flatnonzero((errors > limit) & (np.abs(z) > _LEAST_Z))
    gross = gross[np.argsort(-np.abs(z[gross]), kind="stable")]
    gross = gross[np.sort(np.unique(owners(chosen.counts)[gross], return_index=True)[1])]
    return chosen.rows()[gross], z[gross]


def _suspects(panel: Panel) -> Ints:
    """Individuals worth a closer look, found without a model, so that clean data cost little."""
    some, head = panel.y[:: 1 + len(panel.y) // _ROWS_FOR_TYPICAL], panel.y[:_ROWS_FOR_TYPICAL]
    median = np.partition(some, len(some) // 2)[len(some) // 2]
    jumps = np.abs(head[1:] - head[:-1])
    jumps[panel.starts[1 : panel.starts.searchsorted(len(head))] - 1] = 0
    extremes, found = _core.extremes_of_runs(panel.y, panel.starts, panel.counts, median), []
    for sizes, usual in zip(extremes, (np.abs(some - median), jumps), strict=True):
        (members,) = (sizes > _SUSPECT * _typical(usual)).nonzero()
        found.append(members[(-sizes[members]).argsort(kind="stable")[:_MOST_SUSPECTS]])
    return np.concatenate(found)


def _typical(sizes: Floats) -> float:
    place = int(_TYPICAL * len(sizes))
    return float(np.partition(sizes, place)[place]) if len(sizes) else 0.0
