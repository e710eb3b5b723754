"""Reading the tables that a command names."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from .._data.design import PLAIN, ROLES, Design
from .._data.frames import Frame
from .._data.output_columns import OutputColumns, output_columns
from .._data.schema import Schema
from .._errors import DataError, warn
from .._io.marks import rename
from .._io.numbers import is_number

READING_OPTIONS = ("encoding", "sep", "decimal", "date_order", "sheet")


class Columns(NamedTuple):
    id_col: Any = "ID"  # or a list of several
    input_col: tuple[Any, ...] = ("Input",)
    output_col: Any = "Output"  # or a list of several
    design: Design = PLAIN
    fitted: tuple[Schema, ...] = ()  # of the model that is to read these columns: one an output
    output_id_col: Any = None
    output_names: tuple[Any, ...] = ()  # those that the model knows in that column

    @classmethod
    def of(cls, model: Any) -> Columns:
        inputs = model.input_col_ if isinstance(model.input_col_, list) else [model.input_col_]
        names = () if model._several is None else model._several.columns.names
        own = model.id_col_, tuple(inputs), model.output_col_, model._schema.design
        return cls(*own, tuple(model._schemas), model.output_id_col_, names)

    @classmethod
    def to_fit(cls, options: Namespace) -> Columns:
        outcome = "real"
        if options.auto:
            outcome = "any"
        elif options.likelihood == "bernoulli":
            outcome = "binary"
        roles = {role: _typed(getattr(options, role)) for role in ROLES}
        design = Design.named(**roles, outcome=outcome)
        return cls(design=design).in_files(options)

    @property
    def arguments(self) -> dict[str, Any]:
        """For `fit`."""
        named = {} if self.output_id_col is None else {"output_id_col": self.output_id_col}
        return dict(zip(self._fields[:3], self, strict=False)) | named | self.design.roles

    @property
    def outputs(self) -> OutputColumns | None:
        """None for one output."""
        outputs = output_columns(self.output_col, self.output_id_col)
        return outputs and replace(outputs, names=outputs.names or self.output_names)

    @property
    def value_cols(self) -> list[Any]:
        return self.output_col if isinstance(self.output_col, list) else [self.output_col]

    @property
    def schemas(self) -> list[Schema]:
        """Under these names, with all that a fitted model knows of the columns."""
        named = [
            Schema(self.id_col, self.input_col, name, design=self.design)
            for name in self.value_cols
        ]
        if not self.fitted:
            return named
        return [fitted.renamed(names) for fitted, names in zip(self.fitted, named, strict=False)]

    @property
    def schema(self) -> Schema:
        return self.schemas[0]

    @property
    def id_cols(self) -> list[Any]:
        return self.id_col if isinstance(self.id_col, list) else [self.id_col]

    @property
    def names(self) -> list[Any]:
        named = [] if self.output_id_col is None else [self.output_id_col]
        return [*self.id_cols, *self.input_col, *self.value_cols, *named]

    @property
    def every_name(self) -> list[Any]:
        return [*self.names, *self.design.names]

    def in_files(self, options: Namespace) -> Columns:
        """What the files call these columns: the same, unless a flag says otherwise."""
        ids = list(map(as_typed, options.id_col or self.id_cols))
        outputs = list(map(as_typed, options.output_col or self.value_cols))
        return self._replace(
            id_col=ids if ids[1:] else ids[0],
            input_col=tuple(map(as_typed, options.input_col or self.input_col)),
            output_col=outputs if outputs[1:] or isinstance(self.output_col, list) else outputs[0],
            output_id_col=_typed(options.output_id_col or self.output_id_col),
        )

    def rename(self, table: pd.DataFrame, other: Columns) -> pd.DataFrame:
        return rename(table, dict(zip(self.names, other.names, strict=True)))


def read_training(path: str, columns: Columns, options: Namespace) -> tuple[pd.DataFrame, Columns]:
    """A table to learn from, and its columns. A wide one may bring its own name for the inputs."""
    table = _read(path, columns, options, observed=True)
    columns = columns._replace(input_col=_inputs_in(table, columns))
    if columns.outputs is not None:
        try:
            Frame(table).require(columns.names)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
    return _named_only(table, columns), columns


def read(path: str, columns: Columns, options: Namespace, needs_ids: bool = True) -> pd.DataFrame:
    """The named columns of a file of observations."""
    table = _read(path, columns, options, observed=True, needs_ids=needs_ids)
    table = rename(table, dict(zip(_inputs_in(table, columns), columns.input_col, strict=True)))
    if any(name in table for name in columns.id_cols):
        return _named_only(table, columns)
    return table  # Its other columns may show that it is not one individual's.


def _read(
    path: str, columns: Columns, options: Namespace, observed: bool, needs_ids: bool = True
) -> pd.DataFrame:
    settings = {name: getattr(options, name) for name in READING_OPTIONS}
    settings["missing"] = _missing_codes(options.missing or [], columns, observed)
    if observed:  # a table of inputs has neither that shape nor those columns
        settings |= {"wide": options.wide, "where": list(map(as_typed, options.where or []))}
        if options.wide == "columns" and not options.input_col and len(columns.input_col) == 1:
            settings |= {"input_cols": (), "usual_input": columns.input_col[0]}
    if not observed or columns.outputs is None:
        table = columns.schema.read_file(path, observed, needs_ids=needs_ids, **settings)
    elif options.wide:
        raise ValueError("--wide cannot be combined with several outputs")
    else:
        table = columns.outputs.read_file(path, columns.schemas, **settings)
    if observed:
        try:
            Frame(table).require(columns.design.names)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
    return table


def _inputs_in(table: pd.DataFrame, columns: Columns) -> tuple[Any, ...]:
    """Their usual names, or else that of a wide table's first column."""
    if columns.input_col[0] in table or columns.outputs is not None:
        return columns.input_col
    return (next(name for name in table.columns if name not in columns.every_name),)


def _named_only(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    return table[[name for name in dict.fromkeys(columns.every_name) if name in table]]


def _missing_codes(
    words: list[str], columns: Columns, observed: bool
) -> dict[str | None, list[str]]:
    """Each word is CODE or COLUMN=CODE, with commas between several codes."""
    codes: dict[str | None, list[str]] = {}
    for word in map(as_typed, words):
        named = re.fullmatch(r"([^=<>]+)=(.+)", word)
        column, text = named.groups() if named else (None, word)
        is_used = column in columns.every_name and column not in columns.value_cols
        if column is None or observed or is_used:
            codes.setdefault(column, []).extend([text] if is_number(text) else text.split(","))
    return codes


def read_inputs(path: str, columns: Columns, options: Namespace, has_outputs: bool) -> pd.DataFrame:
    """The rows to forecast at. Those with a gap are dropped, as they are in training."""
    if has_outputs:
        table = _named_only(read(path, columns, options, needs_ids=False), columns)
    else:
        table = _named_only(_read(path, columns, options, observed=False), columns)
        table = table.drop(columns=[*columns.value_cols, columns.output_id_col], errors="ignore")
    complete = table.dropna(subset=[name for name in columns.names if name in table])
    if not 0 < len(complete) < len(table):
        return table  # if no row is complete, the model's error names the column
    first = table.index.difference(complete.index)[0]
    needed = "ID, input or output" if has_outputs else "ID or input"
    warn(
        f"{path}: no forecast for {len(table) - len(complete)} of {len(table)} rows with a missing "
        f"{needed}; the first is {table.index.name or 'row'} {first}"
    )
    return complete


def _typed(names: str | list[str] | None) -> Any:
    if isinstance(names, list):
        return list(map(as_typed, names))
    return names and as_typed(names)


def as_typed(word: Any) -> str:
    """Under an ASCII locale, Python hands over the bytes of other letters undecoded."""
    return str(word).encode("utf-8", "surrogateescape").decode("utf-8", "replace")
