"""A model's columns, and the checks that every table passes on its way in."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .axes import Axis, Column, as_outputs
from .frames import Frame, is_path, is_table, make_frame, read_values
from .ids import Ids, objects, show
from .panel import Panel
from .ragged import Floats, Ints

# Squares and products of variances must stay within the range of a float.
_LARGEST = 1e50


class Rows(NamedTuple):
    """A table's rows in its own order. Without an ID column, `ids` and `codes` are None."""

    ids: Ids | None
    codes: Ints | None
    x: Floats
    frame: Frame | None  # the table that they came in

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
    id_col: Hashable
    input_cols: tuple[Hashable, ...]
    output_col: Hashable
    axes: tuple[Axis, ...] = ()  # empty until the training table has been seen
    backend: str = "pandas"

    @classmethod
    def named(cls, id_col: Hashable, input_col: Any, output_col: Hashable) -> Schema:
        several = not isinstance(input_col, str) and hasattr(input_col, "__len__")
        inputs = tuple(input_col) if several else (input_col,)
        names = [id_col, *inputs, output_col]
        if not inputs or len(set(names)) < len(names):
            raise DataError(f"the ID, inputs and output must be different columns, not {names}")
        return cls(id_col, inputs, output_col)

    @property
    def input_col(self) -> Any:
        """As `fit` takes it: a name, or a list of several."""
        return self.input_cols[0] if len(self.input_cols) == 1 else list(self.input_cols)

    def learn(self, data: Any) -> tuple[Schema, Panel]:
        """Read a training table, and note its kinds of input."""
        frame = self._open(data, observed=True)
        columns = [frame.column(name) for name in self.input_cols]
        schema = replace(self, axes=tuple(map(Axis.of, columns)), backend=frame.backend)
        return schema, schema._observations(frame, columns)[0]

    def observations(self, data: Any) -> tuple[Panel, Rows]:
        """Read IDs, inputs and outputs. The codes of the rows count the panel's individuals."""
        frame = self._open(data, observed=True)
        return self._observations(frame, [frame.column(name) for name in self.input_cols])

    def targets(self, at: Any) -> Rows:
        """Read the inputs to forecast at: an array, or a table with or without IDs."""
        known, codes, frame = None, None, None
        if is_table(at) and not self._is_one_date(at):
            frame = self._open(at, observed=False)
            columns = [frame.column(name) for name in self.input_cols]
            if self.id_col in frame.names:
                frame.require([self.id_col])
                known, codes = frame.ids(self.id_col)
        else:
            columns = self._array_columns(at)
        x = self._inputs(columns, None if codes is None else len(codes))
        if len(x) == 0:
            raise DataError("there are no inputs to forecast at")
        for name, missing in self._missing(frame, known, codes, x, None).items():
            row = int(missing.argmax())
            place = frame.place(row) if frame else f"position {row}"
            raise DataError(f"cannot forecast at a missing {name!r}, in {place}")
        return Rows(known, codes, x, frame)

    def decode(self, x: Floats) -> dict[Hashable, Any]:
        """The input columns, in the user's kinds."""
        pairs = zip(self.input_cols, self.axes, x.T, strict=True)
        return {name: axis.decode(values) for name, axis, values in pairs}

    def to_frame(self, panel: Panel) -> Any:
        columns = {self.id_col: panel.row_ids(), **self.decode(panel.x), self.output_col: panel.y}
        return make_frame(columns, "pandas")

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

    def _open(self, data: Any, observed: bool) -> Frame:
        output: Any = self.output_col if observed else None
        if is_path(data):
            from .._io.read import read_table

            names: dict[str, Any] = {"id_col": self.id_col, "input_col": self.input_col}
            data = read_table(data, **names, output_col=output)
        frame = Frame(data)
        frame.require([self.id_col, *self.input_cols, output] if observed else self.input_cols)
        return frame

    def _array_columns(self, at: Any) -> list[Column]:
        if len(self.input_cols) == 1 and getattr(at, "ndim", 1) == 1 and hasattr(at, "dtype"):
            return [read_values(at, self.input_cols[0])]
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
        return [read_values(c, name) for c, name in zip(array.T, self.input_cols, strict=True)]

    def _inputs(self, columns: list[Column], n_rows: int | None) -> Floats:
        x = np.empty((len(columns[0].values) if n_rows is None else n_rows, len(columns)))
        for dim, (name, axis) in enumerate(zip(self.input_cols, self.axes, strict=True)):
            _check_length(name, columns[dim], len(x))
            np.add(axis.encode(columns[dim], name), 0.0, out=x[:, dim])  # −0 becomes 0
        return x

    def _observations(self, frame: Frame, columns: list[Column]) -> tuple[Panel, Rows]:
        known, codes = frame.ids(self.id_col)
        x, output = self._inputs(columns, len(codes)), frame.column(self.output_col)
        _check_length(self.output_col, output, len(codes))
        if len(codes) == 0:
            raise DataError("the table is empty: it has no rows")
        y = as_outputs(output, self.output_col)

        missing = self._missing(frame, known, codes, x, y)
        if missing:
            keep = ~np.logical_or.reduce(list(missing.values()))
            causes = ", ".join(f"{rows.sum()} in {name!r}" for name, rows in missing.items())
            if not keep.any():
                raise DataError(f"the table is empty: every row has a missing value ({causes})")
            warn(
                f"dropped {len(keep) - keep.sum()} of {len(keep)} rows with a missing value "
                f"({causes}); the first is {frame.place(int(keep.argmin()))}"
            )
            x, y = x[keep], y[keep]
            present, codes = np.unique(codes[keep], return_inverse=True)
            known = known.take(present)
        panel = Panel.group(known, codes, x, y)
        return panel, Rows(known, codes, panel.x, frame)

    def _missing(
        self, frame: Frame | None, known: Ids | None, codes: Ints | None, x: Floats, y: Any
    ) -> dict[Hashable, NDArray[np.bool_]]:
        """The missing cells of each column that has any. Raises on infinite ones."""
        missing = {}
        if codes is not None and codes.min() < 0:
            missing[self.id_col] = codes < 0
        for name, values in zip([*self.input_cols, self.output_col], [*x.T, y], strict=True):
            if values is None or -_LARGEST <= values.min() <= values.max() <= _LARGEST:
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


def tidy_table(
    data: Any, *, id_col: Hashable = "ID", input_col: Any = "Input", output_col: Hashable = "Output"
) -> Any:
    """Any table, or a file's path, as a model sees it: a pandas frame of the named columns,
    checked, without the rows that have a missing value, and sorted by ID and then by input."""
    schema, panel = Schema.named(id_col, input_col, output_col).learn(data)
    return schema.to_frame(panel)


def _check_length(name: Hashable, column: Column, n_rows: int) -> None:
    if len(column.values) != n_rows:
        raise DataError(f"column {name!r} has {len(column.values)} rows, but others have {n_rows}")
