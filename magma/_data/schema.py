"""A model's columns, and the checks that every table passes on its way in."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .._io.coding import NO_CODING, Coding
from .._io.doubts import doubt_ids, doubt_inputs, doubt_outputs, is_flag
from .._io.marks import mark_clocks, mark_codings
from .._io.request import Request
from .axes import Axis, Column, as_outputs
from .codings import apply_codings, known_levels, learned_codings, restore_labels
from .design import PLAIN, Design, Kept, doubt_in_panel
from .frames import Frame, is_path, is_table, make_frame, own_copy, read_values
from .gaps import Gaps, NoRowsError
from .ids import Ids, Values, objects, show, split
from .keys import Keys
from .levels import Levels
from .lone import supply_ids
from .outcomes import binary_labels, outcome_of, read_labelled, refuse_impossible
from .panel import Panel
from .ragged import Floats, Ints
from .repeats import repeated_inputs
from .row_columns import refuse_excess_successes

# Squares and products of variances must stay within the range of a float.
_LARGEST = 1e50
_FILTER = "take only the rows with {}"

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
class Schema:
    id_col: Any  # a name, or a list of several, whose IDs are tuples
    input_cols: tuple[Hashable, ...]
    output_col: Hashable
    axes: tuple[Axis, ...] = ()  # empty until the training table has been seen
    backend: str = "pandas"
    clocks: tuple[Hashable, ...] = ()  # the columns that were written as times, such as 1:02.35
    design: Design = PLAIN
    codings: Mapping[Hashable, Coding] = field(default_factory=dict)  # where there is any
    has_numbered_ids: bool = False  # so that a later file's labels must not replace its IDs

    @classmethod
    def named(
        cls, id_col: Any, input_col: Any, output_col: Hashable, design: Design = PLAIN
    ) -> Schema:
        several = not isinstance(input_col, str) and hasattr(input_col, "__len__")
        inputs = tuple(input_col) if several else (input_col,)
        # A tuple is one name, as it is in pandas.
        ids = [id_col] if isinstance(id_col, Hashable) else list(id_col)
        names = [*ids, *inputs, output_col]
        for name in names:
            if not isinstance(name, Hashable):
                raise DataError(f"{name!r} is no column's name; only IDs and inputs take a list")
        if not ids or not inputs or len(set(names)) < len(names):
            raise DataError(f"the ID, inputs and output must be different columns, not {names}")
        if output_col in design.names:
            raise DataError(f"{output_col!r} is the output, so it can have no other role")
        return cls(ids if ids[1:] else ids[0], inputs, output_col, design=design)

    @property
    def id_cols(self) -> list[Hashable]:
        return self.id_col if isinstance(self.id_col, list) else [self.id_col]

    @property
    def names(self) -> list[Hashable]:
        return [*self.id_cols, *self.input_cols, self.output_col]

    @property
    def input_col(self) -> Any:
        """As `fit` takes it: a name, or a list of several."""
        return self.input_cols[0] if len(self.input_cols) == 1 else list(self.input_cols)

    def codings_as(self, names: Sequence[Hashable]) -> dict[Hashable, Coding]:
        """The codings, for a table in which the IDs, inputs and output have these other names."""
        renamed = dict(zip(self.names, names, strict=True))
        return {renamed.get(name, name): each for name, each in self.codings.items()}

    def renamed(self, names: Schema) -> Schema:
        """For a table whose IDs, inputs and output have the names of another schema's."""
        return replace(
            self,
            id_col=names.id_col,
            input_cols=names.input_cols,
            output_col=names.output_col,
            codings=self.codings_as(names.names),
        )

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
        if not frame.is_ours and not whole._warned_of_kinds(frame, columns, panel):
            whole.warn_of_doubts(panel)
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

    def open_given(self, data: Any, wanted: Ids | None = None, may_be_blank: bool = False) -> Frame:
        """Observations, which need no ID column if they are one individual's."""
        frame = self.open(data, observed=True, may_be_blank=may_be_blank, needs_ids=False)
        if not any(map(frame.__contains__, self.id_cols)) and frame.names:
            used = [*self.input_cols, self.output_col, *self.design.names]
            supply_ids(frame, self.id_cols, self.input_cols, used, wanted)
        return frame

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

    def results(
        self,
        keys: Keys,
        ids: Values | None,
        x: Floats,
        results: Mapping[str, Floats],
        dtypes: Mapping[Hashable, Any] | None = None,
    ) -> Any:
        """A frame of results in the output's units. The rows' `ids` and `x` serve for the columns
        that `keys` lacks, and `dtypes` gives those IDs their types."""
        columns = {} if ids is None else self.id_columns(ids)
        frame = keys.to_frame(columns | self.decode(x), results, dtypes)
        if keys.backend == "pandas" and self.clocks:
            timed = frame.columns[-len(results) :] if self.output_col in self.clocks else []
            inputs = [name for name in self.input_cols if name in self.clocks and name in frame]
            mark_clocks(frame, [*inputs, *timed])
        return frame

    def id_columns(self, ids: Values) -> dict[Hashable, Any]:
        """IDs as the column, or the columns, that they came from."""
        if not isinstance(self.id_col, list):
            return {self.id_col: ids}
        return dict(zip(self.id_col, split(ids, len(self.id_col)), strict=True))

    def decode(self, x: Floats) -> dict[Hashable, Any]:
        """The input columns, in the user's kinds."""
        pairs = zip(self.input_cols, self.axes, x.T, strict=True)
        return {name: axis.decode(values) for name, axis, values in pairs}

    def to_frame(self, panel: Panel) -> Any:
        ids = self.id_columns(panel.ids.values)
        columns = {name: values.repeat(panel.counts) for name, values in ids.items()}
        columns |= self.decode(panel.x) | {self.output_col: self.design.decode_outputs(panel.y)}
        others = {k: v for k, v in self.design.decode(panel).items() if k not in columns}
        frame = make_frame(columns | others, "pandas")
        mark_clocks(frame, self.clocks)
        mark_codings(frame, self.codings)
        return frame

    def decode_array(self, x: Floats) -> NDArray[Any]:
        """The inputs as one array: (n) for one column, and (n, d) for several."""
        if all(axis.kind == "numbers" for axis in self.axes):
            return x[:, 0] if len(self.axes) == 1 else x
        columns = [np.asarray(values) for values in self.decode(x).values()]
        return columns[0] if len(columns) == 1 else np.stack(list(map(objects, columns)), axis=1)

    def _is_one_date(self, at: Any) -> bool:
        """Text such as "2020-03-01", where it names no file."""
        dated = self.axes[0].kind != "numbers" and isinstance(at, str)
        return dated and not os.path.exists(at) and not os.path.splitext(at)[1][1:2].isalpha()

    def open(
        self, data: Any, observed: bool = True, may_be_blank: bool = False, needs_ids: bool = True
    ) -> Frame:
        """A table with the columns that are needed, which obey what is known of them."""
        if is_path(data):
            data = self.read_file(data, observed, needs_ids=needs_ids)
        frame = data if isinstance(data, Frame) else Frame(data)
        if may_be_blank and not frame.names:
            return frame
        if not observed:
            frame.require(self.input_cols)
        elif needs_ids or any(map(frame.__contains__, self.id_cols)):
            frame.require([*self.names, *self.design.names])
        else:
            frame.require([*self.input_cols, self.output_col, *self.design.names])
        if self.design.names:
            contents = self.design.contents
            restore_labels(frame, {k: v for k, v in contents.items() if k not in self.names})
        if self.codings:
            # An input to forecast at is never missing: it is whatever was asked for.
            as_given = () if observed else self.input_cols
            apply_codings(frame, self.codings, self._levels, as_given)
        return frame

    def read_file(
        self, path: Any, observed: bool, where: Any = None, missing: Any = None, **options: Any
    ) -> Any:
        """As `read_table` does, but knowing each column's role."""
        from .._io.read import read_requested

        return read_requested(path, self.request(observed, **options), where, missing)

    def request(self, observed: bool, **options: Any) -> Request:
        """What a file's reader is to know of the columns."""
        numbers = [name for name, content in self.design.contents.items() if content == "numbers"]
        if self.has_numbered_ids:
            numbers += self.id_cols
        if self.axes and not self.design.labels:
            numbers.append(self.output_col)
        codings = dict(self.codings)
        for name in codings.keys() & (() if observed else self.input_cols):
            codings[name] = replace(codings[name], missing=(), missing_ranges=())
        known: dict[str, Any] = {
            "id_cols": self.id_cols,
            "input_cols": self.input_cols,
            "output_col": self.output_col if observed else None,
            "other_cols": {k: v for k, v in self.design.contents.items() if isinstance(k, str)},
            "codings": codings,
            "known_levels": known_levels(dict.fromkeys(numbers, ()) | self._levels),
        }
        return Request(is_for_model=True, outcome=self.design.outcome, **known | options)

    @property
    def _levels(self) -> dict[Hashable, Levels]:
        labels = self.design.labels
        return self.design.levels | ({self.output_col: labels} if labels else {})

    def _columns(self, frame: Frame) -> list[Column]:
        """The inputs, and then the output."""
        return [*map(frame.column, self.input_cols), self.output_column(frame)]

    def output_column(self, frame: Frame) -> Column:
        name, labels = self.output_col, self.design.labels
        return read_labelled(frame, name, labels) if labels else frame.column(name, is_output=True)

    def _array_keys(self, at: Any) -> Keys:
        """A pandas series has values and an index to give back. Other arrays are only numbers."""
        if self.backend == "pandas" and len(self.input_cols) == 1 and hasattr(at, "array"):
            index = at.index.view() if hasattr(at, "index") else None
            return Keys("pandas", {self.input_cols[0]: own_copy(at)}, index)
        return Keys(self.backend)

    def _array_columns(self, at: Any) -> list[Column]:
        if len(self.input_cols) == 1 and getattr(at, "ndim", 1) == 1 and hasattr(at, "dtype"):
            return [self.read_inputs(at, self.input_cols[0])]
        try:
            array = np.asarray(at)
        except ValueError:
            raise DataError("the inputs have rows of different lengths") from None
        n_dims = len(self.input_cols)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if n_dims == 1 else (1, -1))
        if array.ndim > 2 or array.shape[1] != n_dims:
            raise DataError(
                f"the model has the input columns {list(self.input_cols)}, so the inputs must be "
                f"of shape (n, {n_dims}), not {np.shape(at)}"
            )
        return list(map(self.read_inputs, array.T, self.input_cols))

    def read_inputs(self, values: Any, name: Hashable) -> Column:
        return read_values(values, name, coding=self.codings.get(name, NO_CODING))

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

    def _warned_of_kinds(self, frame: Frame, columns: list[Column], panel: Panel) -> bool:
        """A file's doubts about rows that other columns flag, or tell apart."""
        used = list(map(str, self.names))
        taken = {*used, *self.design.names}
        others = [name for name in frame.names if isinstance(name, str) and name not in taken]
        if others and (
            self.design.names or 20 * np.count_nonzero(repeated_inputs(panel)) < len(panel.y)
        ):
            others = list(filter(is_flag, others))
        if not others or len(set(used)) < len(used):
            return False
        from .._io.review import doubt_rows

        ids, values = used[: -len(columns)], used[-len(columns) :]
        table = {name: column.values for name, column in zip(values, columns, strict=True)}
        table |= frame.readable(others, len(columns[0].values))
        owners, request = frame.ids(self.id_col)[1], Request(ids, values[:-1], values[-1])
        if remark := doubt_rows(make_frame(table, "pandas"), owners, request, _FILTER):
            warn(remark)
        return bool(remark)

    def warn_of_doubts(self, panel: Panel) -> None:
        """Those of a file's doubts that need only the values."""
        is_plain = self.design.outcome in ("real", "any") and self.design.censored_col is None
        found = (
            [(self.output_col, panel.y, doubt_outputs(panel.y, panel.x[:, 0]))] if is_plain else []
        )
        for name, axis, x in zip(self.input_cols, self.axes, panel.x.T, strict=True):
            found.append((name, x, doubt_inputs(x) if axis.kind == "numbers" else None))
        for name, values, doubt in found:
            if doubt:
                warn(doubt_in_panel(name, values, doubt, panel))
        if panel.ids.is_text and (doubt := doubt_ids(panel.ids.values.tolist())):
            warn(f"the ID {show(panel.ids.values[doubt.place])} {doubt.remark}")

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


def tidy_table(
    data: Any, *, id_col: Any = "ID", input_col: Any = "Input", output_col: Hashable = "Output"
) -> Any:
    """A table as a model sees it.

    Parameters
    ----------
    data : table
        A pandas, polars or pyarrow frame, a mapping of column names to arrays, or a file's path.
    id_col, input_col, output_col : column names
        `id_col` and `input_col` may be lists. A level of a pandas index counts as a column.

    Returns
    -------
    pandas.DataFrame
        The named columns, checked, without the rows that have a missing value, and sorted by ID
        and then by input.

    Examples
    --------
    >>> import magma
    >>> races = {"ID": ["Bo", "Ann"], "Input": [12, 13], "Output": ["1:02.35", "59.8"]}
    >>> magma.tidy_table(races).to_dict("list")
    {'ID': ['Ann', 'Bo'], 'Input': [13.0, 12.0], 'Output': [59.8, 62.35]}
    """
    schema, panel = Schema.named(id_col, input_col, output_col).learn(data)
    return schema.to_frame(panel)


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
