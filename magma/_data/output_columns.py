"""The two shapes of a table with several outputs, and how each is cut into a table for each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, Notes, collecting, warn
from .axes import as_outputs
from .codings import known_levels
from .design import Design
from .frame_part import FramePart, WholeFrame
from .frames import Frame, is_path
from .ids import Ids, objects, show
from .levels import MISSING, UNKNOWN, cell, doubt_levels, folded, levels_of, listed, read_levels
from .lone import supply_ids
from .ragged import Ints, stable_order
from .schema import Schema

MOST_OUTPUTS = 64

#: From an output's name to its design; from None, to the columns that they all have.
DesignFor = Callable[[Hashable | None], Design]


class Parts(NamedTuple):
    """A table's rows of each output, and those that have any."""

    outputs: list[FramePart]
    measured: FramePart


def output_columns(output_col: Any, output_id_col: Hashable | None) -> OutputColumns | None:
    """From the arguments of `fit`; None for one output. A tuple is one name, as it is in pandas."""
    if not isinstance(output_id_col, Hashable):
        raise DataError(f"output_id_col must be one column's name, not {output_id_col!r}")
    if isinstance(output_col, Hashable):
        return None if output_id_col is None else LongColumns((), output_col, output_id_col)
    if output_id_col is not None:
        raise DataError(
            "pass either a list as output_col, with a column for each output, or output_id_col, "
            "which names each row's output, but not both"
        )
    names = tuple(objects(list(output_col)).tolist())
    if not names or not all(isinstance(name, Hashable) for name in names):
        raise DataError(f"output_col must be a column's name or a list of them, not {output_col!r}")
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"output_col has {name!r} twice")
    _check_count(len(names), "output_col")
    return WideColumns(names)


def _check_count(count: int, source: str) -> None:
    if count > MOST_OUTPUTS:
        raise DataError(
            f"{source} names {count:,} outputs, and the limit is {MOST_OUTPUTS}. Fit those that "
            "belong together in models of their own"
        )


@contextmanager
def about(output: Hashable) -> Iterator[None]:
    """Name an output in the errors and the warnings that arise."""
    prefix = f"for the output {show(output)}: "
    notes = Notes()
    try:
        with collecting() as notes:
            yield
    except ValueError as error:
        error.args = (f"{prefix}{error}", *error.args[1:])
        raise
    finally:
        for message, category in notes:
            warn(prefix + message, category)


def in_tidy_order(tables: list[Any], schema: Schema) -> Any:
    """The rows of some pandas frames, by ID and then by input."""
    import pandas as pd

    rows = pd.concat(tables, ignore_index=True)
    frame = Frame(rows)
    inputs = [frame.column(name).values for name in reversed(schema.input_cols)]
    return rows.iloc[np.lexsort([*inputs, frame.ids(schema.id_col)[1]])].reset_index(drop=True)


@dataclass(frozen=True)
class OutputColumns(ABC):
    """Where a table holds its outputs. Each output has a `Schema` of its own for the rest."""

    names: tuple[Hashable, ...]  # empty until a long table has been seen

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """As `fit` takes them."""

    @property
    @abstractmethod
    def value_cols(self) -> list[Hashable]:
        """The columns that hold outputs."""

    @property
    def label_col(self) -> Hashable:
        """For the column of the outputs' names in a table of results."""
        return "output"

    @property
    def _long_col(self) -> Hashable:
        """For the column of their values there."""
        return "value"

    @property
    def _columns(self) -> list[Hashable]:
        return self.value_cols

    @abstractmethod
    def value_col(self, name: Hashable) -> Hashable: ...

    @abstractmethod
    def _present(self, frame: Frame, schemas: Sequence[Schema]) -> Sequence[Schema]:
        """The schemas of the outputs whose columns a later table has."""

    @abstractmethod
    def _rows(self, whole: WholeFrame) -> list[Ints]:
        """Each output's rows."""

    def _with_names(self, frame: Frame) -> OutputColumns:
        return self

    @abstractmethod
    def joined(self, tables: list[Any], schema: Schema) -> Any:
        """Each output's tidy table, as one of this shape that is sorted by ID and then by input."""

    @abstractmethod
    def labelled(self, table: Any, name: Hashable) -> Any:
        """One output's tidy table, as rows of a table of this shape."""

    @abstractmethod
    def has(self, rows: Any, name: Hashable) -> NDArray[np.bool_]:
        """Which of some such rows are of this output."""

    def as_long(self, table: Any, name: Hashable, schema: Schema) -> Any:
        """One output's tidy table, with its name in a column before its values."""
        values = table[schema.output_col]
        table = table.drop(columns=schema.output_col)
        place = len(schema.names) - 1
        for column, content in ((self._long_col, values), (self.label_col, [name] * len(table))):
            table.insert(place, f"{column}_" if column in table else column, content)
        return table

    def learn(
        self, data: Any, id_col: Any, input_col: Any, designs: DesignFor
    ) -> tuple[OutputColumns, list[Schema], Parts]:
        """Open a training table. The schemas have yet to learn from their parts."""
        first = Schema.named(id_col, input_col, self.value_cols[0], designs(None))
        for name in self._columns[1:]:
            Schema.named(id_col, input_col, name, first.design)  # It must have no other role.
        frame = first.open(self.opened(data, [first]))
        frame.require(self._columns)
        columns = self._with_names(frame)
        schemas = [
            replace(first, output_col=columns.value_col(name), design=designs(name))
            for name in columns.names
        ]
        parts = columns._parts(frame, first)
        for name, part in zip(columns.names, parts.outputs, strict=True):
            if part.is_empty():
                raise DataError(f"the output {show(name)} has no values: every cell is empty")
        return columns, schemas, parts

    def parts(
        self,
        data: Any,
        schemas: Sequence[Schema],
        wanted: Ids | None = None,
        is_given: bool = False,
    ) -> Parts:
        """Open a later table. If it `is_given`, one individual's rows need no IDs, and then get
        the one that is `wanted`."""
        frame, first = self.opened(data, schemas), schemas[0]
        for schema in self._present(frame, schemas):
            schema.open(frame, needs_ids=not is_given)
        if not any(map(frame.__contains__, first.id_cols)):
            visit = [*first.input_cols, *(set(self._columns) - set(self.value_cols))]
            used = [*visit, *self.value_cols, *first.design.names]
            supply_ids(frame, first.id_cols, visit, used, wanted)
        return self._parts(frame, first)

    def tables(self, data: Any, schemas: Sequence[Schema]) -> list[Any]:
        """Each output's rows of some observations, as a frame, or None if it has none."""
        frame = self.opened(data, schemas)
        if frame.is_empty():
            return [None] * len(schemas)
        has_ids = any(map(frame.__contains__, schemas[0].id_cols))
        tables = []
        for schema, part in zip(
            schemas, self.parts(frame, schemas, None, True).outputs, strict=True
        ):
            found = None if part.is_empty() else schema.given(part)
            table = found and schema.to_frame(found[0])
            tables.append(table if has_ids or table is None else table.drop(columns=schema.id_cols))
        return tables

    def opened(self, data: Any, schemas: Sequence[Schema], **options: Any) -> Frame:
        if is_path(data):
            data = self.read_file(data, schemas, **options)
        return data if isinstance(data, Frame) else Frame(data)

    def read_file(
        self,
        path: Any,
        schemas: Sequence[Schema],
        where: Any = None,
        missing: Any = None,
        **options: Any,
    ) -> Any:
        """As `Schema.read_file`, with each of the outputs' columns read as outputs."""
        from .._io.read import read_requested

        request = schemas[0].request(observed=True, needs_ids=False, **options)
        contents: dict[Any, Any] = dict.fromkeys(self._columns, "levels")
        contents |= dict.fromkeys(self.value_cols, "numbers")
        levels = {name: self.names if contents[name] == "levels" else () for name in contents}
        request = replace(
            request,
            output_col=None,
            several_outputs=list(map(str, self.value_cols)),
            other_cols={**request.other_cols, **contents},
            codings={str(k): v for schema in schemas for k, v in schema.codings.items()},
            known_levels={
                **request.known_levels,
                **(known_levels(levels) if schemas[0].axes else {}),
            },
        )
        return read_requested(path, request, where, missing)

    def _parts(self, frame: Frame, schema: Schema) -> Parts:
        present = [
            name for name in (*schema.names, *self._columns, *schema.design.names) if name in frame
        ]
        n_rows = frame.length(present[0])
        for name in present:
            if frame.length(name) != n_rows:
                raise DataError(
                    f"column {name!r} has {frame.length(name)} rows, but others have {n_rows}"
                )
        whole = WholeFrame(frame)
        rows = self._rows(whole)
        is_measured = np.zeros(n_rows, dtype=bool)
        is_measured[np.concatenate(rows)] = True
        parts = [FramePart(whole, own, self._columns) for own in rows]
        return Parts(parts, FramePart(whole, np.flatnonzero(is_measured), self._columns))


@dataclass(frozen=True)
class WideColumns(OutputColumns):
    """A column for each output, in which an empty cell was not measured."""

    @property
    def arguments(self) -> dict[str, Any]:
        return {"output_col": list(self.names), "output_id_col": None}

    @property
    def value_cols(self) -> list[Hashable]:
        return list(self.names)

    def joined(self, tables: list[Any], schema: Schema) -> Any:
        """Rows that differ only in their output become one. Any replicates are paired in order."""
        others = [name for name in tables[0] if name not in self.names]
        # This is a name that no column has.
        replicate = object()
        for table in tables:
            table[replicate] = table.groupby(others, observed=True, sort=False).cumcount()
        rows = in_tidy_order(tables, schema)
        visits = rows.groupby([*others, replicate], observed=True, sort=False, as_index=False)
        keys = schema.names[:-1]
        names = [*keys, *self.names, *others[len(keys) :]]
        return visits.first()[names].set_axis(names, axis=1)

    def labelled(self, table: Any, name: Hashable) -> Any:
        return table

    def has(self, rows: Any, name: Hashable) -> NDArray[np.bool_]:
        return rows[name].notna().to_numpy() if name in rows else np.zeros(len(rows), dtype=bool)

    def value_col(self, name: Hashable) -> Hashable:
        return name

    def _present(self, frame: Frame, schemas: Sequence[Schema]) -> Sequence[Schema]:
        """A column may be left out, but a misspelt one would silently be taken as absent."""
        spellings = set(map(folded, frame.names))
        frame.require([name for name in self.names if folded(name) in spellings] or self.names)
        return [schema for schema in schemas if schema.output_col in frame]

    def _rows(self, whole: WholeFrame) -> list[Ints]:
        rows = []
        for name in self.names:
            values = np.zeros(0)
            if name in whole.frame:
                values = as_outputs(whole.column(name, True), name)
            rows.append(np.flatnonzero(~np.isnan(values)))
        return rows


@dataclass(frozen=True)
class LongColumns(OutputColumns):
    """One column of outputs, and another that names each row's."""

    output_col: Hashable
    output_id_col: Hashable

    @property
    def arguments(self) -> dict[str, Any]:
        return {"output_col": self.output_col, "output_id_col": self.output_id_col}

    @property
    def value_cols(self) -> list[Hashable]:
        return [self.output_col]

    @property
    def label_col(self) -> Hashable:
        return self.output_id_col

    @property
    def _long_col(self) -> Hashable:
        return self.output_col

    @property
    def _columns(self) -> list[Hashable]:
        return [self.output_col, self.output_id_col]

    def joined(self, tables: list[Any], schema: Schema) -> Any:
        pairs = zip(tables, self.names, strict=True)
        return in_tidy_order([self.as_long(table, name, schema) for table, name in pairs], schema)

    def labelled(self, table: Any, name: Hashable) -> Any:
        table = table.copy()
        table[self.output_id_col] = [name] * len(table)
        return table

    def has(self, rows: Any, name: Hashable) -> NDArray[np.bool_]:
        return read_levels(Frame(rows), self.output_id_col, (name,)) == 0

    def value_col(self, name: Hashable) -> Hashable:
        return self.output_col

    def _with_names(self, frame: Frame) -> OutputColumns:
        if self.output_id_col == self.output_col:
            raise DataError(f"{self.output_col!r} is the output, so it can have no other role")
        names = levels_of(frame, self.output_id_col)
        if not names:
            raise DataError(f"the table is empty: no row has a value of {self.output_id_col!r}")
        _check_count(len(names), f"column {self.output_id_col!r}")
        doubt_levels(self.output_id_col, names, is_covariate=False)
        return replace(self, names=names)

    def _present(self, frame: Frame, schemas: Sequence[Schema]) -> Sequence[Schema]:
        frame.require([self.output_id_col])
        return schemas[:1]  # They all read the same columns.

    def _rows(self, whole: WholeFrame) -> list[Ints]:
        frame, name = whole.frame, self.output_id_col
        codes = read_levels(frame, name, self.names)
        if (codes == UNKNOWN).any():
            row = int((codes == UNKNOWN).argmax())
            raise DataError(
                f"{cell(frame, name, row)}, which is not among the model's outputs: "
                f"{listed(self.names)}"
            )
        if (is_missing := codes == MISSING).any():
            warn(
                f"dropped {is_missing.sum()} of {len(codes)} rows with a missing value in "
                f"{name!r}; the first is {frame.place(int(is_missing.argmax()))}"
            )
        named = np.flatnonzero(~is_missing)
        counts = np.bincount(codes[named], minlength=len(self.names))
        return np.split(named[stable_order(codes[named])], counts.cumsum()[:-1])
