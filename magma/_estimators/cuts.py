"""Cutting a table into the rows that a model is shown and those that it must forecast."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.axes import Axis, as_outputs
from .._data.design import Design
from .._data.frames import Frame, read_values
from .._data.ids import Ids, objects
from .._data.levels import as_categorical, read_levels
from .._data.outcomes import is_count
from .._data.output_columns import OutputColumns, in_tidy_order, output_columns
from .._data.panel import Panel
from .._data.ragged import Ints
from .._data.schema import Schema
from .._errors import DataError, warn
from .._io.marks import rename
from .._model.limits import check_design

Mask = NDArray[np.bool_]

OBSERVED = 0.8
_USUAL_NAMES = {"id_col": "ID", "input_col": "Input", "output_col": "Output"}


class Cut(NamedTuple):
    """For each individual, how many of its first rows are shown, and whether the rest count."""

    n_observed: Ints
    scored: Mask
    n_reached: Ints | None = None  # the first rows up to a horizon, beyond which none count


class Table(NamedTuple):
    """A tidy table that has kept its other columns, for the models that read them."""

    rows: Any
    columns: Schema
    ids: Ids
    owners: Ints  # each row's place among the IDs
    counts: Ints
    outputs: OutputColumns | None = None  # If there are several, each row has one of them.

    @classmethod
    def for_fits(cls, data: Any, columns: Schema) -> Table:
        """With each column decided from the whole table, in a type that its parts will keep."""
        frame = columns.open(data)
        learned, panel = columns.learn(frame, check=check_design)
        rows = _tidy_rows(frame, learned, panel)
        design = learned.design
        for name, values in design.decode(panel).items():
            is_text = name not in rows or rows[name].dtype.kind == "O"
            is_numbers = name not in design.levels and name != design.censored_col
            if name not in learned.names and (name in design.levels or (is_numbers and is_text)):
                rows[name] = values
        if design.labels:
            codes = read_levels(Frame(rows), learned.output_col, design.labels)
            rows[learned.output_col] = as_categorical(design.labels, codes)
        return cls._of(rows, learned)

    @classmethod
    def for_model(cls, data: Any, theirs: Schema, own: Schema, fitted: Schema | None) -> Table:
        """`theirs` names the columns in `data`, and `own` what they are to be called. They are
        read as the model's own were, if it is `fitted` by us. Binary outputs keep their texts."""
        theirs = replace(theirs, design=Design(outcome="any"))
        if fitted is not None:
            theirs = replace(
                theirs,
                design=fitted.design,
                codings=fitted.codings_as(theirs.names),
                has_numbered_ids=fitted.has_numbered_ids,
            )
        frame = theirs.open(data)
        learned, panel = theirs.learn(frame, reads_design=False)
        rows = _tidy_rows(frame, learned, panel, leaving_out=own.names, needed=theirs.design.names)
        renamed = dict(zip(theirs.names, own.names, strict=True))
        codings = learned.codings_as(own.names)
        return cls._of(rename(rows, renamed), replace(own, codings=codings))

    @classmethod
    def _of(cls, rows: Any, columns: Schema) -> Table:
        rows = _with_ties_shuffled(rows, columns.names[:-1])
        ids, owners = Frame(rows).ids(columns.id_col)
        return cls(rows, columns, ids, owners, np.bincount(owners))

    @classmethod
    def stacked(cls, outputs: OutputColumns, tables: list[Table | None]) -> Table:
        """From the table of each of several outputs that has rows."""
        present = {name: each for name, each in zip(outputs.names, tables, strict=True) if each}
        columns = next(iter(present.values())).columns
        labelled = [outputs.labelled(table.rows, name) for name, table in present.items()]
        rows = in_tidy_order(labelled, columns)
        ids, owners = Frame(rows).ids(columns.id_col)
        return cls(rows, columns, ids, owners, np.bincount(owners), outputs)

    def outcome(self) -> str:
        """The kind of the whole table's outputs, for a split whose own rows cannot show it."""
        design = self.columns.design
        if design.outcome != "real" or design.censored_col is not None:
            return design.outcome
        return "count" if is_count(self.rows[self.columns.output_col].to_numpy()).all() else "real"

    def firsts(self) -> Ints:
        """Each individual's first row."""
        return np.cumsum(self.counts) - self.counts

    def is_observed(self, cut: Cut) -> Mask:
        return self._is_among_first(cut.n_observed)

    def is_held_out(self, cut: Cut) -> Mask:
        is_later = ~self.is_observed(cut) & cut.scored[self.owners]
        if cut.n_reached is None:
            return is_later
        return is_later & self._is_among_first(cut.n_reached)

    def _is_among_first(self, counts: Ints) -> Mask:
        return np.arange(len(self.owners)) < (self.firsts() + counts)[self.owners]

    def cut(self, observed: Any, cutoff: Any) -> Cut:
        """By `evaluate`'s arguments, with a warning that counts those who cannot be scored."""
        if cutoff is not None:
            if observed != OBSERVED:
                raise ValueError("give either observed or cutoff, not both")
            cut, why = self.cut_at(cutoff), f"do not have points on both sides of {cutoff}"
        else:
            n_observed = self._first_points(observed)
            cut = Cut(n_observed, n_observed < self.counts)
            why = f"have no more than {observed} points, so nothing to forecast"
            if not cut.scored.any():
                raise DataError(f"observed={observed} leaves no individual a point to forecast")
        if not cut.scored.all():
            warn(f"{np.sum(~cut.scored)} of {len(self.ids)} individuals {why}, and are not scored")
        return cut

    def _first_points(self, observed: Any) -> Ints:
        """Several outputs' rows at the same inputs are one point, and are shown together."""
        if self.outputs is None:
            return _count_observed(observed, self.counts)
        points = np.cumsum(~self.rows.duplicated(self.columns.names[:-1]).to_numpy())
        points -= points[self.firsts()][self.owners]
        n_shown = _count_observed(observed, points[self.firsts() + self.counts - 1] + 1)
        return np.bincount(self.owners[points < n_shown[self.owners]], minlength=len(self.counts))

    def cut_at(self, cutoff: Any, horizon: Any = None) -> Cut:
        """Show the rows up to and at a value of the first input. Of the later ones, only those
        within any `horizon` count."""
        if np.ndim(cutoff):
            raise ValueError(f"a cutoff must be one value of the input, not {cutoff!r}")
        name = self.columns.input_cols[0]
        column, limit = Frame(self.rows).column(name), None
        with suppress(DataError):  # its advice is for a table's cells
            limit = self.columns.read_inputs([cutoff], name)
        axis = Axis.of(column)
        if limit is None or np.isnan(limit.values[0]) or Axis.of(limit).kind != axis.kind:
            raise DataError(f"{name!r} holds {axis.kind}, so it cannot be cut at {cutoff!r}")
        x = axis.encode(column, name)
        last = axis.encode(limit, "cutoff")[0]
        n_observed = np.bincount(self.owners[x <= last], minlength=len(self.counts))
        scored = (n_observed > 0) & (n_observed < self.counts)
        if not scored.any():
            raise DataError(
                f"no individual has points on both sides of the cutoff {cutoff}: {name!r} runs "
                f"from {self.rows[name].min()} to {self.rows[name].max()}"
            )
        if horizon is None:
            return Cut(n_observed, scored)
        span = _length_of(horizon, name, axis, last)
        # 0.7 + 0.1 is a hair under 0.8 in floating point.
        end = last + span + 4 * np.spacing(abs(last) + span)
        n_reached = np.bincount(self.owners[x <= end], minlength=len(self.counts))
        return Cut(n_observed, scored & (n_reached > n_observed), n_reached)


def named_columns(model: Any, id_col: Any, input_col: Any, output_col: Hashable | None) -> Schema:
    """A name that is not given is the model's if it has been fitted, and otherwise the usual."""
    return Schema.named(
        column_name(model, "id_col", id_col),
        column_name(model, "input_col", input_col),
        column_name(model, "output_col", output_col),
    )


def column_name(model: Any, role: str, name: Any) -> Any:
    return getattr(model, f"{role}_", _USUAL_NAMES.get(role)) if name is None else name


def several_outputs(model: Any, output_col: Any, output_id_col: Any) -> OutputColumns | None:
    """By the same rule. A list of columns needs no column of names, whatever the model had."""
    output_col = column_name(model, "output_col", output_col)
    if isinstance(output_col, Hashable):
        output_id_col = column_name(model, "output_id_col", output_id_col)
    return output_columns(output_col, output_id_col)


def column_arguments(columns: Schema) -> dict[str, Any]:
    return {name: getattr(columns, name) for name in ("id_col", "input_col", "output_col")}


def _length_of(horizon: Any, name: Hashable, axis: Axis, start: float) -> float:
    """From `start`, in the units of the axis. Along dates and durations those are days."""
    length = math.nan
    if axis.kind == "dates" and (offset := _calendar_offset(horizon)) is not None:
        length = _days_in(offset, axis, start)
    elif not np.ndim(horizon) and not isinstance(horizon, bool):
        length = _fixed_length(horizon, axis)
    if not 0 < length < math.inf:
        rule = "number" if axis.kind == "numbers" else 'duration such as "12h", or number of days'
        raise ValueError(
            f"{name!r} holds {axis.kind}, so horizon must be a positive {rule}, not {horizon!r}"
        )
    return length


def _calendar_offset(horizon: Any) -> Any:
    """A pandas offset for a horizon such as "6mo", and None for one of a fixed length."""
    import pandas as pd

    from .._io.durations import calendar_months

    if isinstance(horizon, pd.offsets.BaseOffset):
        return horizon
    months = calendar_months(horizon.strip()) if isinstance(horizon, str) else None
    return None if months is None else pd.DateOffset(months=months)


def _days_in(offset: Any, axis: Axis, start: float) -> float:
    """Months and years follow the calendar, so their days depend on where they start."""
    import pandas as pd

    first = pd.Timestamp(axis.decode(np.array([start]))[0])
    return float((first + offset - first) / pd.Timedelta(days=1))


def _fixed_length(horizon: Any, axis: Axis) -> float:
    """NaN unless the horizon is a number, or a duration along dates or durations."""
    from .._io.labels import is_step

    try:
        column = read_values([horizon], "horizon")
    except DataError:
        return math.nan
    own = Axis.of(column)
    if axis.kind == "numbers":
        is_usable = own.kind == "numbers"
    elif own.kind == "numbers":
        # A label such as "Visit 2" is read as the number 2, which is no number of days.
        is_usable = not (isinstance(horizon, str) and is_step(horizon))
    else:
        is_usable = own.kind == "durations"
    return float(own.encode(column, "horizon")[0]) if is_usable else math.nan


def _tidy_rows(
    frame: Frame,
    schema: Schema,
    panel: Panel,
    leaving_out: Sequence[Hashable] = (),
    needed: Sequence[Hashable] = (),
) -> Any:
    """The panel's IDs, inputs and outputs, beside the frame's other columns as they are. One that
    lacks a plain value in each row is left out, unless it is `needed`."""
    plain = Design(outcome=schema.design.outcome, labels=schema.design.labels)
    rows = replace(schema, design=plain).to_frame(panel.changed(groups=None))
    levels = [] if frame.index is None else list(filter(None, frame.index.names))
    taken = {*schema.names, *leaving_out, *({"line"} - {*frame.names})}  # a file's own index
    if others := [name for name in [*frame.names, *levels] if name not in taken]:
        order, n_rows = _tidy_order(frame, schema)
        readable = frame.readable(others, n_rows)
        for name in others:
            if name in readable:
                rows[name] = readable[name][order]
            elif name in needed:  # Structs serve as levels, and lists are refused by name.
                known, codes = frame.ids(name)
                rows[name] = objects([*objects(known.values), None])[codes[order]]
    return rows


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
