"""Cutting a table into the rows that a model is shown and those that it must forecast."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.axes import Axis, as_outputs
from .._data.design import PLAIN, Design
from .._data.frames import Frame, read_values
from .._data.ids import Ids
from .._data.ragged import Ints
from .._data.schema import Schema
from .._errors import DataError, warn
from .._io.marks import rename

Mask = NDArray[np.bool_]

OBSERVED = 0.8


class Cut(NamedTuple):
    """For each individual, how many of its first rows are shown, and whether the rest count."""

    n_observed: Ints
    scored: Mask


class Table(NamedTuple):
    """A tidy table that has kept its other columns, for the models that read them."""

    rows: Any
    columns: Schema
    ids: Ids
    owners: Ints  # each row's place among the IDs
    counts: Ints

    @classmethod
    def read(
        cls, data: Any, theirs: Schema, own: Schema | None = None, design: Design = PLAIN
    ) -> Table:
        """`theirs` names the columns in `data`, and `own` what they are to be called. The model
        will read those of the `design`. Binary outputs keep their texts."""
        own = own or theirs
        theirs = replace(theirs, design=replace(design, outcome="any"))
        frame = theirs.open(data)
        learned, panel = theirs.learn(frame, reads_design=False)
        rows = rename(learned.to_frame(panel), dict(zip(theirs.names, own.names, strict=True)))
        levels = [] if frame.index is None else list(filter(None, frame.index.names))
        taken = {*theirs.names, *own.names, *({"line"} - {*frame.names})}  # a file's own index
        if others := [name for name in [*frame.names, *levels] if name not in taken]:
            order, n_rows = _tidy_order(frame, learned)
            for name, values in frame.readable(others, n_rows).items():
                rows[name] = values[order]
        rows = _with_ties_shuffled(rows, own.names[:-1])
        ids, owners = Frame(rows).ids(own.id_col)
        return cls(rows, own, ids, owners, np.bincount(owners))

    def firsts(self) -> Ints:
        """Each individual's first row."""
        return np.cumsum(self.counts) - self.counts

    def is_observed(self, cut: Cut) -> Mask:
        return np.arange(len(self.owners)) < (self.firsts() + cut.n_observed)[self.owners]

    def cut(self, observed: Any, cutoff: Any) -> Cut:
        """By `evaluate`'s arguments, with a warning that counts those who cannot be scored."""
        if cutoff is not None:
            if observed != OBSERVED:
                raise ValueError("give either observed or cutoff, not both")
            cut, why = self.cut_at(cutoff), f"do not have points on both sides of {cutoff}"
        else:
            n_observed = _count_observed(observed, self.counts)
            cut = Cut(n_observed, n_observed < self.counts)
            why = f"have no more than {observed} points, so nothing to forecast"
            if not cut.scored.any():
                raise DataError(f"observed={observed} leaves no individual a point to forecast")
        if not cut.scored.all():
            warn(f"{np.sum(~cut.scored)} of {len(self.ids)} individuals {why}, and are not scored")
        return cut

    def cut_at(self, cutoff: Any) -> Cut:
        """Show the rows up to and at a value of the first input."""
        if np.ndim(cutoff):
            raise ValueError(f"a cutoff must be one value of the input, not {cutoff!r}")
        name = self.columns.input_cols[0]
        column, limit = Frame(self.rows).column(name), None
        with suppress(DataError):  # its advice is for a table's cells
            limit = read_values([cutoff], "cutoff")
        axis = Axis.of(column)
        if limit is None or np.isnan(limit.values[0]) or Axis.of(limit).kind != axis.kind:
            raise DataError(f"{name!r} holds {axis.kind}, so it cannot be cut at {cutoff!r}")
        is_early = axis.encode(column, name) <= axis.encode(limit, "cutoff")[0]
        n_observed = np.bincount(self.owners[is_early], minlength=len(self.counts))
        scored = (n_observed > 0) & (n_observed < self.counts)
        if not scored.any():
            raise DataError(
                f"no individual has points on both sides of the cutoff {cutoff}: {name!r} runs "
                f"from {self.rows[name].min()} to {self.rows[name].max()}"
            )
        return Cut(n_observed, scored)


def named_columns(model: Any, id_col: Any, input_col: Any, output_col: Hashable | None) -> Schema:
    """A name that is not given is the model's if it has been fitted, and otherwise the usual."""
    return Schema.named(
        getattr(model, "id_col_", "ID") if id_col is None else id_col,
        getattr(model, "input_col_", "Input") if input_col is None else input_col,
        getattr(model, "output_col_", "Output") if output_col is None else output_col,
    )


def column_arguments(columns: Schema) -> dict[str, Any]:
    return {name: getattr(columns, name) for name in ("id_col", "input_col", "output_col")}


def _tidy_order(frame: Frame, schema: Schema) -> tuple[Ints, int]:
    """The rows that a tidy table keeps, in its order, and how many there were."""
    codes, named = frame.ids(schema.id_col)[1], zip(schema.input_cols, schema.axes, strict=True)
    values = [axis.encode(frame.column(name), name) for name, axis in named]
    values.append(as_outputs(schema.output_column(frame), schema.output_col))
    order = np.lexsort([*values[::-1], codes])
    is_complete = (codes >= 0) & ~np.isnan(values).any(axis=0)
    return order[is_complete[order]], len(codes)


def _with_ties_shuffled(rows: Any, keys: list[Hashable]) -> Any:
    """A tidy table sorts repeated inputs by output, which would hold out the largest."""
    repeats = rows.duplicated(keys).to_numpy()
    if not repeats.any():
        return rows
    return rows.iloc[np.lexsort((np.random.default_rng(0).random(len(rows)), np.cumsum(~repeats)))]


def _count_observed(observed: Any, counts: Ints) -> Ints:
    if isinstance(observed, Integral) and not isinstance(observed, bool) and int(observed) >= 0:
        return np.minimum(counts, int(observed))
    if isinstance(observed, Real) and not isinstance(observed, bool) and 0 <= float(observed) < 1:
        # 0.7 × 90 is a hair under 63 in floating point.
        return np.minimum(np.floor(float(observed) * counts + 1e-9).astype(np.int64), counts - 1)
    raise ValueError(f"observed must be a fraction in [0, 1) or a count, not {observed!r}")
