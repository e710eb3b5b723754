"""The checks that every table passes on its way in."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .axes import Column, as_outputs
from .codings import learned_codings
from .design import Design, Kept
from .frames import Frame, is_path, is_table
from .gaps import Gaps, NoRowsError
from .ids import Ids, show
from .keys import Keys
from .opening import TableOpener
from .outcomes import binary_labels, outcome_of, refuse_impossible
from .panel import Panel
from .ragged import Floats, Ints
from .row_columns import refuse_excess_successes
from .table_doubts import warn_of_doubts, warned_of_kinds

# Squares and products of variances must stay within the range of a float.
_LARGEST = 1e50

#: Raises if a design, on rows with these inputs, would be beyond a limit.
SizeCheck = Callable[[Design, Floats], None]


class Rows(NamedTuple):
    """A table's rows in its own order. Without an ID column, `ids` and `codes` are None."""

    ids: Ids | None
    codes: Ints | None
    x: Floats
    frame: Frame | None  # the table that they came in
    keys: Keys | None = None  # for the frame of results; only `Schema.targets` keeps them

    def by_first_appearance(self) -> Ints:
        assert self.ids is not None
        assert self.codes is not None
        if len(self.ids) == 1:
            return self.codes[:1]
        firsts = np.full(len(self.ids), len(self.codes))
        np.minimum.at(firsts, self.codes, np.arange(len(self.codes)))
        return np.argsort(firsts)


@dataclass(frozen=True)
class Schema(TableOpener):
    """It reads tables as panels, and as the rows to forecast at."""

    def learn(
        self, data: Any, reads_design: bool = True, check: SizeCheck | None = None
    ) -> tuple[Schema, Panel]:
        """Read a training table, and decide what each of its columns is. `check` may refuse the
        design, given the inputs, before the covariates' columns are made."""
        frame, design = self.open(data, observed=True), self.design
        if not reads_design:  # its columns only explain what would otherwise be in doubt
            design = Design(outcome=design.outcome, labels=design.labels)
        if design.outcome in ("binary", "any") and not design.labels:
            labels = binary_labels(frame, self.output_col, design.outcome == "binary")
            design = replace(design, labels=labels)
        columns = replace(self, design=design)._columns(frame)
        schema = replace(self, design=design).with_axes(frame, columns)
        rows, y, kept = schema._complete_rows(frame, columns)
        if design.outcome == "any":
            design = replace(design, outcome=outcome_of(y, design.labels, frame.outcome_of_whole))
        design = design.with_levels(frame, kept)
        if check is not None:
            check(design, rows.x)
        panel = _grouped(design, self.output_col, rows, y, kept)
        # A part of a table needs none of the warnings that the whole has had.
        if design.names and not frame.outcome_of_whole:
            design.warn_of_doubts(panel)
        schema = replace(
            schema,
            design=design.with_covariate_summaries(panel),
            has_numbered_ids=panel.ids.are_numbered,
        )
        # Rows of another kind explain whatever is odd about their values.
        whole = schema if reads_design else replace(schema, design=self.design)
        if not frame.is_ours and not warned_of_kinds(whole, frame, columns, panel):
            warn_of_doubts(whole, panel)
        return schema, panel

    def observations(self, data: Any) -> tuple[Panel, Rows]:
        """Read IDs, inputs and outputs. The codes of the rows count the panel's individuals."""
        frame = self.open_given(data)
        return self._observations(frame, self._columns(frame))

    def extend(self, data: Any, check: SizeCheck | None = None) -> tuple[Schema, Panel]:
        """Read more training rows, which may bring more groups."""
        frame = self.open(data, observed=True)
        rows, y, kept = self._complete_rows(frame, self._columns(frame))
        design = self.design.with_new_groups(frame, kept)
        if check is not None:
            check(design, rows.x)
        return replace(self, design=design), _grouped(design, self.output_col, rows, y, kept)

    def given(self, data: Any, wanted: Ids | None = None) -> tuple[Panel, Rows] | None:
        """As `observations`, but None if there are none: a forecast may condition on nothing.
        `wanted` has the IDs to forecast, if there are any."""
        if data is None or (type(data) in (list, tuple) and not data):
            return None
        frame = self.open_given(data, wanted, may_be_blank=True)
        if frame.is_empty():
            return None
        try:
            return self._observations(frame, self._columns(frame))
        except NoRowsError as error:
            warn(f"`given` is unused, for {error}")
            return None

    def targets(self, at: Any) -> Rows:
        """Read the inputs to forecast at: an array, or a table with or without IDs."""
        known, codes, frame = None, None, None
        if is_table(at) and not self._is_one_date(at):
            frame = self.open(at, observed=False)
            columns, names = [frame.column(name) for name in self.input_cols], self.input_cols
            if any(map(frame.__contains__, self.id_cols)):
                frame.require(self.id_cols)
                known, codes = frame.ids(self.id_col)
                names = (*self.id_cols, *names)
            # A file's lines are no index that the user has.
            index = None if frame.index is None or is_path(at) else frame.index.view()
            keys = Keys(frame.backend, {name: frame.copy_of(name) for name in names}, index)
        else:
            columns, keys = self._array_columns(at), self._array_keys(at)
        x = self._inputs(columns, None if codes is None else len(codes))
        if len(x) == 0:
            raise DataError("there are no inputs to forecast at")
        for name, missing in self._missing(frame, known, codes, x, None).items():
            row = int(missing.argmax())
            place = frame.place(row) if frame else f"position {row}"
            raise DataError(f"cannot forecast at a missing {name!r}, in {place}")
        return Rows(known, codes, x, frame, keys)

    def _inputs(self, columns: list[Column], n_rows: int | None) -> Floats:
        x = np.empty((len(columns[0].values) if n_rows is None else n_rows, len(columns)))
        for dim, (name, axis) in enumerate(zip(self.input_cols, self.axes, strict=True)):
            _check_length(name, len(columns[dim].values), len(x))
            np.add(axis.encode(columns[dim], name), 0.0, out=x[:, dim])  # −0 becomes 0
        return x

    def _observations(self, frame: Frame, columns: list[Column]) -> tuple[Panel, Rows]:
        rows, y, kept = self._complete_rows(frame, columns)
        panel = _grouped(self.design, self.output_col, rows, y, kept)
        return panel, rows._replace(x=panel.x)

    def screen(
        self, frame: Frame, columns: list[Column] | None = None
    ) -> tuple[Rows, Floats, Gaps | None]:
        """All the rows, checked; their outputs; and those with a missing value, if there are
        any."""
        (known, codes), columns = frame.ids(self.id_col), columns or self._columns(frame)
        x, output = self._inputs(columns[:-1], len(codes)), columns[-1]
        _check_length(self.output_col, len(output.values), len(codes))
        if len(codes) == 0:
            raise DataError("the table is empty: it has no rows")
        y = as_outputs(output, self.output_col)
        missing, rows = self._missing(frame, known, codes, x, y), Rows(known, codes, x, frame)
        refuse_impossible(frame, self.output_col, y, self.design.outcome)
        for name in self.design.names:
            _check_length(name, frame.length(name), len(codes))
        return rows, y, Gaps.of(missing, frame, codes, x) if missing else None

    def with_axes(self, frame: Frame, columns: list[Column] | None = None) -> Schema:
        """Note a training table's kinds of input, and how its values are written."""
        columns = columns or self._columns(frame)
        named = dict(zip([*self.input_cols, self.output_col], columns, strict=True))
        clocks = tuple(name for name in named if named[name].clock or frame.is_clock(name))
        return replace(
            self,
            axes=tuple(map(frame.axis, self.input_cols, columns[:-1])),
            backend=frame.backend,
            clocks=clocks,
            codings={**learned_codings(frame, named, self.design.names), **self.codings},
        )

    def _complete_rows(self, frame: Frame, columns: list[Column]) -> tuple[Rows, Floats, Kept]:
        """The rows without a missing value, their outputs, and which of the table's they are."""
        rows, y, gaps = self.screen(frame, columns)
        if gaps is None:
            return rows, y, slice(None)
        gaps.report(len(y))
        assert rows.ids is not None
        assert rows.codes is not None
        present, codes = np.unique(rows.codes[gaps.kept], return_inverse=True)
        return (
            Rows(rows.ids.take(present), codes, rows.x[gaps.kept], frame),
            y[gaps.kept],
            gaps.kept,
        )

    def _missing(
        self, frame: Frame | None, known: Ids | None, codes: Ints | None, x: Floats, y: Any
    ) -> dict[Hashable, NDArray[np.bool_]]:
        """The missing cells of each column that has any. Raises on infinite ones."""
        missing = {}
        if codes is not None and codes[codes.argmin()] < 0:
            missing[tuple(self.id_col) if self.id_cols[1:] else self.id_col] = codes < 0
        if _is_ordinary(x.ravel()) and (y is None or _is_ordinary(y)):
            return missing
        for name, values in zip([*self.input_cols, self.output_col], [*x.T, y], strict=True):
            if values is None or _is_ordinary(values):
                continue
            huge = np.abs(values) > _LARGEST
            if huge.any():
                row = int(huge.argmax())
                place = frame.place(row) if frame else f"position {row}"
                if known is not None and codes is not None and codes[row] >= 0:
                    place += f" (individual {show(known.values[codes[row]])})"
                what = "an infinite value" if np.isinf(values[row]) else "a value beyond ±1e50"
                raise DataError(f"column {name!r} has {what}, {values[row]}, in {place}")
            missing[name] = np.isnan(values)
        return missing


def schema_of(model: Any) -> Schema | None:
    """That of a fitted model of ours. Other people's models have none."""
    return getattr(model, "_schema", None)


def _grouped(design: Design, output_col: Hashable, rows: Rows, y: Floats, kept: Kept) -> Panel:
    known, codes, x, frame, _ = rows
    assert known is not None
    assert codes is not None
    assert frame is not None
    columns = design.by_row(frame, kept, len(y))
    if design.trials_col is not None:
        refuse_excess_successes(frame, (output_col, design.trials_col), y, columns["trials"], kept)
    panel = Panel.group(known, codes, x, y, **columns)
    if design.group_col is None:
        return panel
    return panel.changed(groups=design.read_groups(frame, kept, known, codes))


def _is_ordinary(values: Floats) -> bool:
    """Neither missing nor huge. On few values, argmin is several times quicker than min."""
    return -_LARGEST <= values.item(values.argmin()) <= values.item(values.argmax()) <= _LARGEST


def _check_length(name: Hashable, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise DataError(f"column {name!r} has {length} rows, but others have {n_rows}")
