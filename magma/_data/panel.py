"""The one container for individuals: their rows, and what is known of each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ids import Ids, encode, join
from .ragged import Floats, Ints, equal_runs, rows_of, stable_order, starts_of

# Rows sorted at once, which bounds the temporary arrays.
_BLOCK = 1 << 18
_BY_INDIVIDUAL = ("multiplicity", "theta", "scale", "memberships", "groups")
_BY_ROW = (
    *("x", "y", "covariates", "exposures", "trials", "sides", "errors", "sites"),
    *("residuals", "noise_factors", "noise_offsets", "known", "limits"),
)
#: In place of a column that a panel has no values for.
NO_OUTPUTS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Panel:
    """Individual i has the rows starts[i] .. starts[i] + counts[i] of x (N, d) and y (N).

    As `group` builds it, the individuals are in the order of their IDs, and the rows in the order
    of inputs and then outputs, so the same rows in any order give the same panel. y always
    holds the user's outputs, and is empty where they are unknown or no longer needed.
    """

    ids: Ids
    x: Floats
    y: Floats
    starts: Ints
    counts: Ints
    places: Ints | None = None  # (M) among the IDs, once `select` has changed the order

    # What else the user's table says of each row.
    covariates: Floats | None = None  # (N, P): further columns of the mean
    exposures: Floats | None = None  # (N): what a count's rate is multiplied by
    trials: Floats | None = None  # (N): of which the output counts the successes
    sides: Floats | None = None  # (N): −1 or 1 where the truth lies below or above the output
    errors: Floats | None = None  # (N): each output's known standard error
    sites: Floats | None = None  # (N, 2): the stand-in and its noise that a fit gave each row

    # The rows as the passes see them, once an observation model has prepared them.
    residuals: Floats = field(default_factory=NO_OUTPUTS.view)  # (N): Gaussian, about their curve
    noise_factors: Floats | None = None  # (N): each row's noise variance, as a multiple of σ²
    noise_offsets: Floats | None = None  # (N): added to that
    known: Floats | None = None  # (N): the part of each curve that the residuals leave out
    limits: Floats | None = None  # (N): a censored row's limit, in the residuals' terms

    # What is known of each individual.
    multiplicity: Floats | None = None  # (M): how many individuals each one stands for
    theta: Floats | None = None  # (M, S): each one's own parameters
    scale: Floats | None = None  # (M): what each one's covariance is multiplied by
    memberships: Floats | None = None  # τ (M, K)
    groups: Ints | None = None  # (M): each one's place among the groups

    @classmethod
    def group(cls, known: Ids, codes: Ints, x: Floats, y: Floats, **by_row: Any) -> Panel:
        """From rows in any order. IDs without a row are left out. Takes over the arrays."""
        columns: dict[str, Any] = {"x": x, "y": y, **by_row}
        if len(known) > 1 and (codes[1:] < codes[:-1]).any():
            counts, order = np.bincount(codes, minlength=len(known)), stable_order(codes)
            columns = {name: column.take(order, axis=0) for name, column in columns.items()}
        else:
            counts = _counts_of_sorted(codes, len(known))
        if np.count_nonzero(counts) < len(counts):
            known, counts = known.take(np.flatnonzero(counts)), counts[counts > 0]
        panel = cls(known, starts=starts_of(counts), counts=counts, **columns)
        panel._sort_rows()
        return panel

    @classmethod
    def join(cls, panels: list[Panel]) -> tuple[Panel, Ints]:
        """All the rows of all the panels, and the place in it of each of their individuals.
        What all the panels know of their individuals is kept."""

        def joined(names: Iterable[str]) -> dict[str, Any]:
            columns = {name: [getattr(panel, name) for panel in panels] for name in names}
            return {
                name: np.concatenate(parts)
                for name, parts in columns.items()
                if all(part is not None and (len(part) or name in ("x", "y")) for part in parts)
            }

        known, places = encode(join([panel.ids.values for panel in panels]))
        codes = np.repeat(places, np.concatenate([panel.counts for panel in panels]))
        whole = cls.group(known, codes, **joined(_BY_ROW))
        firsts = np.unique(places, return_index=True)[1]
        return whole.changed(**{k: v[firsts] for k, v in joined(_BY_INDIVIDUAL).items()}), places

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def n_dims(self) -> int:
        return self.x.shape[1]

    def changed(self, **changes: Any) -> Panel:
        """`dataclasses.replace`, at a third of its cost: a single forecast calls this often."""
        values = self.__dict__ | changes
        if len(values) > _N_FIELDS:
            raise TypeError(f"a Panel has no field {min(changes.keys() - vars(self).keys())!r}")
        panel = object.__new__(Panel)
        object.__setattr__(panel, "__dict__", values)
        return panel

    def select(self, members: slice | Ints) -> Panel:
        """Some of the individuals, in any order and with repeats, sharing the rows."""
        if self.places is not None and type(members) is slice and members == slice(0, len(self)):
            return self
        places = np.arange(len(self)) if self.places is None else self.places
        columns = self._columns("starts", "counts", *_BY_INDIVIDUAL) | {"places": places}
        return self.changed(**{name: column[members] for name, column in columns.items()})

    def with_rows(self, rows: Ints, counts: Ints) -> Panel:
        """A copy in which the individuals have these rows, end to end."""
        taken = {name: column.take(rows, axis=0) for name, column in self._by_row().items()}
        return self.changed(starts=starts_of(counts), counts=counts, **taken)

    def compact(self) -> Panel:
        """With only these individuals' rows, in their order."""
        if len(self.counts) == 1 and self.counts[0] == len(self.x):
            return self
        return self.with_rows(self.rows(), self.counts)

    def take(self, ascending: Ints) -> Panel:
        """Only some individuals, with only their rows and their IDs."""
        if len(ascending) == len(self) and self.places is None and self.counts.sum() == len(self.x):
            return self
        return self.select(ascending).compact().changed(ids=self.ids.take(ascending), places=None)

    def only(self, row: int) -> Panel:
        """One row of a compact panel."""
        member = self.starts.searchsorted([row], side="right") - 1
        one = self.select(member).with_rows(np.array([row]), np.ones(1, dtype=np.int64))
        return one.changed(ids=self.ids.take(member), places=None)

    def in_pass_order(self) -> Panel:
        """By group, and then by length."""
        order = stable_order(self.counts)
        return self.select(
            order if self.groups is None else order[stable_order(self.groups[order])]
        )

    def rows(self) -> Ints:
        return rows_of(self.starts, self.counts)

    def equals(self, other: Panel) -> NDArray[np.bool_]:
        """Which individuals have the very rows of those in the same places of another panel."""
        same = (self.counts == other.counts) & (self.counts > 0)
        ours, theirs = self, other
        if not (same.all() and len(self.x) == len(other.x) and (self.starts == other.starts).all()):
            ours, theirs = (panel.select(np.flatnonzero(same)).compact() for panel in (self, other))
        differs = np.zeros(len(ours.x), dtype=bool)
        for name, column in ours._by_row().items():
            unequal = column != getattr(theirs, name)
            differs |= unequal if unequal.ndim == 1 else unequal.any(axis=1)
        rows = np.flatnonzero(differs)
        same[same.copy()] = rows.searchsorted(ours.starts) == rows.searchsorted(
            ours.starts + ours.counts
        )
        return same

    def id_of(self, member: int) -> Any:
        return self.ids.values[member if self.places is None else self.places[member]]

    def _columns(self, *names: str) -> dict[str, Any]:
        values = vars(self)
        return {name: values[name] for name in names if values[name] is not None}

    def _by_row(self) -> dict[str, Any]:
        """The columns that have a value for each row."""
        values = vars(self)
        return {k: values[k] for k in _BY_ROW if values[k] is not None and len(values[k])}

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
        for column in self._by_row().values():
            column[rows] = column[order]


_N_FIELDS = len(fields(Panel))


def aligned(panel: Panel | None, places: Ints, n_dims: int) -> Panel:
    """The individuals at these places of a panel, with no rows for the place −1."""
    if panel is None:
        none = np.zeros(len(places), np.int64)
        return Panel(Ids(np.zeros(0)), np.zeros((0, n_dims)), NO_OUTPUTS, none, none)
    if len(places) == len(panel) and not np.count_nonzero(places - np.arange(len(places))):
        return panel
    chosen = panel.select(places)
    return chosen.changed(counts=chosen.counts * (places >= 0))


def _counts_of_sorted(codes: Ints, n_codes: int) -> Ints:
    """As `bincount`, which is slow where each code follows the same one."""
    if n_codes == 1:
        return np.array([len(codes)], dtype=np.int64)
    is_edge = np.ones(len(codes) + 1, dtype=bool)
    np.not_equal(codes[1:], codes[:-1], out=is_edge[1:-1])
    (edges,), counts = is_edge.nonzero(), np.zeros(n_codes, dtype=np.int64)
    counts[codes[edges[:-1]]] = edges[1:] - edges[:-1]
    return counts
