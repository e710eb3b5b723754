"""Individuals as the core's passes take them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, equal_runs, rows_of, stable_order, starts_of

# Ranking more individuals than this costs more than a better spread of them saves.
_MOST_RANKED = 4000
_THINNED_RUN = 4


class Curves(NamedTuple):
    """Individual i has the rows starts[i] .. starts[i] + counts[i] of x (N, d) and y (N).
    The passes need counts that do not fall."""

    x: Floats
    y: Floats
    starts: Ints
    counts: Ints

    @property
    def size(self) -> int:
        return len(self.counts)

    def select(self, members: slice | Ints) -> Curves:
        """Some of the individuals, sharing the rows."""
        return Curves(self.x, self.y, self.starts[members], self.counts[members])

    def rows(self) -> Ints:
        return rows_of(self.starts, self.counts)

    def compact(self) -> Curves:
        """A copy with only these individuals' rows, in their order."""
        rows = self.rows()
        return Curves(
            self.x.take(rows, axis=0), self.y.take(rows), starts_of(self.counts), self.counts
        )

    def costs(self, n_features: int = 32) -> Floats:
        """Rough nanoseconds that a pass spends on each individual."""
        n = self.counts.astype(np.float64)
        return 100 + n * (0.03 * n_features**2 + n * (2.5 + 0.04 * n_features + 0.03 * n))


def pass_order(curves: Curves) -> tuple[Ints, Ints]:
    """An order by length in which equal inputs are neighbours, so that they share a factor, and
    in that order a label for each individual's inputs."""
    found = _core.label_equal(curves.x, curves.size, curves.starts, curves.counts)
    assert found is not None
    labels, firsts = found
    if len(firsts) == curves.size:
        order = stable_order(curves.counts)
    else:
        order = stable_order(labels.astype(np.int64))
        order = order[stable_order(curves.counts[order])]
    return order, labels[order].astype(np.int64)


def summarise(curves: Curves, labels: Ints) -> tuple[Curves, Floats]:
    """Fewer individuals, with weights, that have the same likelihood under common parameters.

    The likelihood sees m curves on the same n inputs only through their mean and covariance,
    and the n + 1 corners of a simplex, each of weight m / (n + 1), reproduce both.
    """
    sizes = np.bincount(labels)[labels]
    crowded = sizes > np.maximum(2 * curves.counts + 2, 64)
    if 2 * crowded.sum() < curves.size:
        return curves, np.ones(curves.size)
    rest = curves.select(np.flatnonzero(~crowded)).compact()
    parts = [(rest.x, rest.y, rest.counts, np.ones(rest.size))]
    members = np.flatnonzero(crowded)
    for run in equal_runs(labels[members]):
        starts, n = curves.starts[members[run]], int(curves.counts[members[run.start]])
        outputs = np.lib.stride_tricks.sliding_window_view(curves.y, n)[starts]
        x = np.tile(curves.x[starts[0] : starts[0] + n], (n + 1, 1))
        weights = np.full(n + 1, len(starts) / (n + 1))
        parts.append((x, _simplex(outputs).ravel(), np.full(n + 1, n), weights))
    x, y, counts, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = stable_order(counts)
    return Curves(x, y, starts_of(counts), counts).select(order), weights[order]


def _simplex(outputs: Floats) -> Floats:
    """n + 1 curves with the mean and the covariance of outputs (m, n), which is overwritten."""
    m, n = outputs.shape
    mean = outputs.mean(axis=0)
    outputs -= mean
    variances, directions = np.linalg.eigh(outputs.T @ outputs / m)
    # The cosine basis less its constant: orthonormal columns that each sum to zero.
    corners = np.cos(np.outer(np.arange(n + 1) + 0.5, np.arange(1, n + 1)) * np.pi / (n + 1))
    return mean + corners * np.sqrt(2 * np.maximum(variances, 0)) @ directions.T


def subsample(curves: Curves, n_rows: int, longest: int) -> tuple[Curves, Ints]:
    """About n_rows rows, from individuals spread evenly over the outputs' range, each thinned to
    `longest` rows; and which individuals they are. Units do not affect the choice."""
    wanted = math.ceil(n_rows / np.minimum(curves.counts, longest).mean())
    pool = np.arange(0, curves.size, max(curves.size // max(_MOST_RANKED, wanted), 1))
    if wanted < _MOST_RANKED:
        first = curves.starts[pool]
        last = first + curves.counts[pool] - 1
        pool = pool[np.lexsort((curves.x[first, 0], curves.y[first], curves.y[last]))]
    wanted = min(wanted, len(pool))
    members = np.sort(pool[((np.arange(wanted) + 0.5) * len(pool) / wanted).astype(np.int64)])

    chosen = curves.select(members)
    counts = np.minimum(chosen.counts, longest)
    place = rows_of(np.zeros_like(counts), counts)
    # Short runs of neighbours, evenly spaced, show both the fine and the broad structure.
    skipped = np.repeat(chosen.counts - counts, counts)
    gaps = (longest - 1) // _THINNED_RUN
    rows = np.repeat(chosen.starts, counts) + place + skipped * (place // _THINNED_RUN) // gaps
    return Curves(curves.x[rows], curves.y[rows], starts_of(counts), counts), members
