"""Reading the tables that a command names."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any, NamedTuple

import pandas as pd

from .._data.design import PLAIN, ROLES, Design
from .._data.frames import Frame
from .._data.schema import Schema
from .._errors import DataError, warn
from .._io.marks import rename
from .._io.numbers import is_number

READING_OPTIONS = ("encoding", "sep", "decimal", "date_order", "sheet")


class Columns(NamedTuple):
    id_col: Any = "ID"  # or a list of several
    input_col: tuple[Any, ...] = ("Input",)
    output_col: Any = "Output"
    design: Design = PLAIN

    @classmethod
    def of(cls, model: Any) -> Columns:
        inputs = model.input_col_ if isinstance(model.input_col_, list) else [model.input_col_]
        return cls(model.id_col_, tuple(inputs), model.output_col_, model._schema.design)

    @classmethod
    def to_fit(cls, options: Namespace) -> Columns:
        covariates, *others = (getattr(options, role) for role in ROLES)
        design = Design.named(
            list(map(as_typed, covariates or [])),
            *(name and as_typed(name) for name in others),
            outcome="any" if options.auto or options.likelihood == "bernoulli" else "real",
        )
        return cls(design=design).in_files(options)

    @property
    def arguments(self) -> dict[str, Any]:
        """For `fit`."""
        return dict(zip(self._fields[:3], self, strict=False)) | self.design.roles

    @property
    def id_cols(self) -> list[Any]:
        return self.id_col if isinstance(self.id_col, list) else [self.id_col]

    @property
    def names(self) -> list[Any]:
        return [*self.id_cols, *self.input_col, self.output_col]

    @property
    def every_name(self) -> list[Any]:
        return [*self.names, *self.design.names]

    def in_files(self, options: Namespace) -> Columns:
        """What the files call these columns: the same, unless a flag says otherwise."""
        ids = list(map(as_typed, options.id_col or self.id_cols))
        return Columns(
            ids if ids[1:] else ids[0],
            tuple(map(as_typed, options.input_col or self.input_col)),
            as_typed(options.output_col or self.output_col),
            self.design,
        )

    def rename(self, table: pd.DataFrame, other: Columns) -> pd.DataFrame:
        return rename(table, dict(zip(self.names, other.names, strict=True)))


def read(path: str, columns: Columns, options: Namespace) -> pd.DataFrame:
    """The named columns of a file. Without an output column, only the inputs must be there."""
    settings = {name: getattr(options, name) for name in READING_OPTIONS}
    settings["missing"] = _missing_codes(options.missing or [], columns)
    if columns.output_col is not None:  # a table of inputs has neither that shape nor those columns
        settings |= {"wide": options.wide, "where": list(map(as_typed, options.where or []))}
    schema = Schema(columns.id_col, columns.input_col, columns.output_col, design=columns.design)
    table = schema.read_file(path, columns.output_col is not None, **settings)
    if columns.output_col is not None:
        try:
            Frame(table).require(columns.design.names)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
    return table[[name for name in dict.fromkeys(columns.every_name) if name in table]]


def _missing_codes(words: list[str], columns: Columns) -> dict[str | None, list[str]]:
    """Each word is CODE or COLUMN=CODE, with commas between several codes."""
    codes: dict[str | None, list[str]] = {}
    for word in map(as_typed, words):
        named = re.fullmatch(r"([^=<>]+)=(.+)", word)
        column, text = named.groups() if named else (None, word)
        if column is None or columns.output_col is not None or column in columns.every_name:
            codes.setdefault(column, []).extend([text] if is_number(text) else text.split(","))
    return codes


def read_inputs(path: str, columns: Columns, options: Namespace) -> pd.DataFrame:
    """The rows to forecast at. Those with a gap are dropped, as they are in training."""
    table = read(path, columns._replace(output_col=None), options)
    complete = table.dropna(subset=[name for name in columns.names if name in table])
    if not 0 < len(complete) < len(table):
        return table  # if no row is complete, the model's error names the column
    first = table.index.difference(complete.index)[0]
    warn(
        f"{path}: no forecast for {len(table) - len(complete)} of {len(table)} rows with a missing "
        f"ID or input; the first is {table.index.name or 'row'} {first}"
    )
    return complete


def as_typed(word: Any) -> str:
    """Under an ASCII locale, Python hands over the bytes of other letters undecoded."""
    return str(word).encode("utf-8", "surrogateescape").decode("utf-8", "replace")
