"""Checked rows, grouped by individual and sorted by input."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .ids import Ids, Values, encode, join
from .ragged import Floats, Ints, equal_runs, owners, rows_of, stable_order, starts_of

# Rows sorted at once, which bounds the temporary arrays.
_BLOCK = 1 << 18


@dataclass(frozen=True)
class Panel:
    """Individual i has the rows starts[i] .. starts[i] + counts[i] of x (N, d) and y (N).

    The individuals are in the order of their IDs, and the rows in the order of inputs and then
    outputs, so the same rows in any order give the same panel.
    """

    ids: Ids
    x: Floats
    y: Floats
    starts: Ints
    counts: Ints

    @classmethod
    def group(cls, known: Ids, codes: Ints, x: Floats, y: Floats) -> Panel:
        """From rows in any order. IDs without a row are left out. Takes over x and y."""
        if len(known) > 1 and (codes[1:] < codes[:-1]).any():
            counts, order = np.bincount(codes, minlength=len(known)), stable_order(codes)
            x, y = x.take(order, axis=0), y.take(order)
        else:
            edges = codes.searchsorted(np.arange(len(known) + 1))
            counts = edges[1:] - edges[:-1]
        if np.count_nonzero(counts) < len(counts):
            known, counts = known.take(np.flatnonzero(counts)), counts[counts > 0]
        panel = cls(known, x, y, starts_of(counts), counts)
        panel._sort_rows()
        return panel

    @classmethod
    def join(cls, panels: list[Panel]) -> tuple[Panel, Ints]:
        """All the rows of all the panels, and the place in it of each of their individuals."""
        known, places = encode(join([panel.ids.values for panel in panels]))
        codes = np.repeat(places, np.concatenate([panel.counts for panel in panels]))
        x, y = np.concatenate([p.x for p in panels]), np.concatenate([p.y for p in panels])
        return cls.group(known, codes, x, y), places

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, ascending: Ints) -> Panel:
        counts = self.counts[ascending]
        rows = rows_of(self.starts[ascending], counts)
        return Panel(
            self.ids.take(ascending), self.x[rows], self.y[rows], starts_of(counts), counts
        )

    def row_ids(self) -> Values:
        return self.ids.values[owners(self.counts)]

    def _sort_rows(self) -> None:
        first = self.x[:, 0]
        doubtful = np.zeros(len(first), dtype=bool)
        np.less_equal(first[1:], first[:-1], out=doubtful[1:])
        doubtful[self.starts] = False
        if not np.count_nonzero(doubtful):
            return
        unsorted = np.flatnonzero(np.logical_or.reduceat(doubtful, self.starts))
        unsorted = unsorted[stable_order(self.counts[unsorted])]
        for run in equal_runs(self.counts[unsorted]):
            members = unsorted[run]
            n = int(self.counts[members[0]])
            step = max(1, _BLOCK // n)
            for begin in range(0, len(members), step):
                self._sort_block(self.starts[members[begin : begin + step], None], n)

    def _sort_block(self, starts: Ints, n: int) -> None:
        """Sort individuals of n rows each, as the rows of one matrix."""
        rows = starts + np.arange(n)
        order = starts + np.argsort(self.x[rows, 0], axis=1)
        first = self.x[order, 0]
        tied = (first[:, 1:] == first[:, :-1]).any(axis=1)
        if tied.any():
            keys = [self.y[rows[tied]], *np.moveaxis(self.x[rows[tied]], -1, 0)[::-1]]
            order[tied] = starts[tied] + np.lexsort(keys, axis=1)
        self.x[rows], self.y[rows] = self.x[order], self.y[order]
