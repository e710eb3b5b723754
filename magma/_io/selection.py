"""`where=`, which keeps rows, and `missing=`, which empties cells. Both compare plain values."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataError
from .cells import is_text
from .coding import NO_CODING, Coding
from .header import label_key
from .messages import listing, quote
from .numbers import CODE, is_number, to_number
from .request import Request
from .rows import Grid
from .text import is_missing, simplify, spelling

_CONDITION = re.compile(r"(.+?)(!=|==?)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Selection:
    """The values that each column must have, must not have, and holds for "missing"."""

    kept: dict[str, list[Any]]
    refused: dict[str, list[Any]]
    codes: dict[str | None, list[Any]]  # Under None, those of every column.

    @classmethod
    def of(cls, where: Any, missing: Any) -> "Selection":
        by_column = missing if isinstance(missing, Mapping) else {None: missing}
        codes = {name: _listed(each) for name, each in by_column.items() if each is not None}
        if where is None or isinstance(where, Mapping):
            return cls({name: _listed(each) for name, each in (where or {}).items()}, {}, codes)
        selection = cls({}, {}, codes)
        for condition in _listed(where):
            parts = _CONDITION.fullmatch(condition) if isinstance(condition, str) else None
            if parts is None or parts[1][-1] in "<>":
                raise DataError(
                    f"where (--where) takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}"
                )
            side = selection.refused if parts[2] == "!=" else selection.kept
            side.setdefault(parts[1].strip(), []).append(parts[3].strip())
        return selection

    def apply(self, grid: Grid, request: Request) -> Grid:
        frame = grid.frame
        for conditions, wanted in (self.kept, True), (self.refused, False):
            for name, values in conditions.items():
                column = _find(frame, name, "where")
                labels = dict(grid.codings.get(column, NO_CODING).labels)
                values = _as_labels(values, labels)
                _note_absent(grid.frame, column, values, request.notes)
                frame = _rows_where(frame, column, values, wanted)
        codings = dict(grid.codings)
        for name, codes in self._codes_by_column(frame, request).items():
            own = codings.get(name, NO_CODING)
            codings[name] = replace(own, missing=(*own.missing, *map(_code, codes)))
        for name in frame.columns:
            own = codings.get(name, NO_CODING)
            coding = _both_missing(own, request.coding(name), dict(own.labels))
            cells = frame[name]
            emptied = without_missing(cells, coding, grid.typed, name in request.id_cols)
            if emptied is not cells:
                frame = frame.copy(deep=False)
                frame[name] = emptied
        return replace(grid, frame=frame, codings=codings)

    def _codes_by_column(self, frame: pd.DataFrame, request: Request) -> dict[str, list[Any]]:
        general = self.codes.get(None, [])
        # Individual 99 is not missing because 99 is a code among the outputs.
        for_ids = [code for code in general if not spelling(code).isdecimal()]
        codes = {name: for_ids if name in request.id_cols else general for name in frame.columns}
        for name, own in self.codes.items():
            if name is not None:
                column = _find(frame, name, "missing")
                codes[column] = codes[column] + own
        return {name: each for name, each in codes.items() if each}


def without_missing(
    column: pd.Series, coding: Coding, typed: bool = True, is_id: bool = False
) -> pd.Series:
    """The column with gaps for its codes. It is the same object if it has none."""
    if not coding.declares_missing:
        return column
    coded = _is_coded(column, coding)
    if not coded.any():
        return column
    if is_text(column) and not typed:
        return column.astype(object).mask(coded, "")
    if is_id:  # Floats could merge IDs.
        column = column.astype(object)
    return column.mask(coded)


def _is_coded(column: pd.Series, coding: Coding) -> NDArray[np.bool_]:
    """Which cells hold a code for a missing value."""
    coded = _holds(column, list(coding.missing))
    if coding.missing_ranges and column.dtype.kind not in "mM":
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        for low, high in coding.missing_ranges:
            coded = coded | ((low <= numbers) & (numbers <= high))
    return coded


def _both_missing(own: Coding, known: Coding, labels: Mapping[str, str]) -> Coding:
    """The missing codes of a file, and those that the model knows."""
    return Coding(
        missing=tuple(_as_labels([*own.missing, *known.missing], labels)),
        missing_ranges=own.missing_ranges + known.missing_ranges,
    )


def _as_labels(values: list[Any], labels: Mapping[str, str]) -> list[Any]:
    """A labelled column's values may be named by their codes too."""
    words = set(map(spelling, labels.values()))
    return [
        value if spelling(value) in words else labels.get(spelling(value), value)
        for value in values
    ]


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    return list(values) if several else [values]


def _find(frame: pd.DataFrame, name: str, option: str) -> str:
    alike = [label for label in frame.columns if label_key(label) == label_key(str(name))]
    if name not in frame.columns and len(alike) != 1:
        existing = listing(list(frame.columns))
        raise DataError(f"{option} (--{option}) names {name!r}, but the columns are {existing}")
    return name if name in frame.columns else alike[0]


def _rows_where(frame: pd.DataFrame, name: str, values: list[Any], wanted: bool) -> pd.DataFrame:
    rows = _holds(frame[name], values) == wanted
    if not rows.any():
        found = listing(list(map(str, frame[name].unique()[:1000])), 10) or "nothing"
        raise DataError(f"where (--where) keeps no row: column {quote(name)} holds {found}")
    return frame[rows]


def _note_absent(frame: pd.DataFrame, name: str, values: list[Any], notes: list[str]) -> None:
    """A mistyped value would otherwise lose its rows, or keep them, unseen."""
    distinct = frame[name].drop_duplicates()
    if absent := [str(value) for value in values if not _holds(distinct, [value]).any()]:
        notes.append(f"where (--where) names {listing(absent)}, which {quote(name)} never holds")


def _holds(column: pd.Series, values: list[Any]) -> NDArray[np.bool_]:
    keys = set(map(_key, values))
    if column.dtype.kind == "f":  # Whichever word stood for a missing number is gone by now.
        numbers = [key for key in keys if not isinstance(key, str)]
        gaps = any(isinstance(key, str) and is_missing(key) for key in keys)
        floats = column.to_numpy(getattr(column.dtype, "numpy_dtype", None), na_value=np.nan)
        return np.isin(floats, np.array(numbers, floats.dtype)) | (gaps & np.isnan(floats))
    codes, distinct = pd.factorize(column)
    found = map(_key, [*distinct, None])
    return np.array([key in keys or ("" in keys and is_missing(str(key))) for key in found])[codes]


def _code(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return spelling(value)


def _key(value: Any) -> Any:
    """What a value equals: 1 is "1.0" and "1,0", but "007" is not 7."""
    text = simplify(_code(value))
    if not is_number(text) or CODE.fullmatch(text):
        return text
    number = to_number(text, ".")
    return to_number(text, ",") if number is None else number
