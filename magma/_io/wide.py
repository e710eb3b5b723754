"""Wide tables, which have an individual in each row or in each column, made long."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import is_text
from .coding import NO_CODING
from .header import is_value
from .labels import label_numbers, split_label
from .messages import listing, quote
from .request import Request
from .rows import SUMMARY_LABEL, Grid
from .text import clean, fold, is_missing
from .wide_doubts import doubt_descriptions, doubt_headers, doubt_input_column

# R puts an X before a name that starts with a digit, and the World Bank adds [YR2019].
_TRIMMINGS = re.compile(r"^[Xx_](?=\d)|\s*\[YR\d+\]$")
_CONDITIONS = re.compile(r"t ?°.*|temp(erature)?\b.*|cycle\b.*")  # beside a plate's wells


def lengthen(grid: Grid, request: Request) -> tuple[Grid, Request]:
    """A row for each filled cell, and the request with the names that the long table has."""
    frame, output = grid.frame, request.output_col or "Output"
    if request.wide == "rows":
        inputs = request.input_cols or ("Input",)
        new, headers = inputs[0], _input_headers(frame, request)
        doubt_headers(headers, request)
        request = replace(request, input_cols=inputs, output_col=output)
    else:
        if not request.input_cols:
            frame, name = _with_default_input(frame, request)
            request = replace(request, input_cols=(name,))
        doubt_input_column(frame, request)
        ids = request.id_cols or ("ID",)
        new, headers = ids[-1], _id_headers(frame, request)
        request = replace(request, id_cols=ids, output_col=output)
    side = frame.drop(columns=list(headers))
    for name in {new, output}.intersection(side.columns):
        raise DataError(
            f"the table has a column {quote(name)} already; if it is long, leave out wide "
            "(--wide), and otherwise give the new column another name"
        )

    cells = _cells(frame[list(headers)])
    filled = _is_filled(cells)
    if request.wide == "rows":
        rows, columns = np.nonzero(filled)
    else:
        columns, rows = np.nonzero(filled.T)
    long = side.iloc[rows].copy()
    labels = np.array(list(headers.values()), dtype=object)[columns]
    long.insert(0 if request.wide == "columns" else long.shape[1], new, labels)
    long[output] = pd.Series(cells[rows, columns], long.index, dtype=cells.dtype)
    # The outputs are written as the columns that they came from are.
    first = next(iter(headers))
    codings = {name: grid.codings[name] for name in side.columns if name in grid.codings}
    codings[output] = replace(grid.codings.get(first, NO_CODING), labels=())
    clocks = [name for name in grid.clocks if name in side] + [output] * (first in grid.clocks)
    grid = replace(grid, frame=long, codings=codings, clocks=tuple(clocks))
    return grid, replace(request, wide=None)


def _with_default_input(frame: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, str]:
    """The column that has the inputs' usual name, and otherwise the first."""
    usual = request.usual_input
    if usual in frame.columns:
        return frame, usual
    others = [name for name in frame.columns if not request.as_written().has_role(name)]
    if not others:
        raise DataError('wide="columns" needs a column of inputs, and one for each individual')
    if others[0] == "Unnamed: 0":
        return frame.rename(columns={others[0]: usual}), usual
    return frame, others[0]


def _input_headers(frame: pd.DataFrame, request: Request) -> dict[str, str]:
    """The columns whose headers form one series, and the input that each stands for."""
    series: dict[str, dict[str, str]] = defaultdict(dict)
    for name in frame.columns:
        text = _TRIMMINGS.sub("", clean(name))
        if request.as_written().has_role(name) or name.startswith("Unnamed: "):
            continue
        if is_value(text):
            series[""][name] = text
        elif label := split_label(text):
            series[label[0]][name] = text
    if not series:
        raise DataError(
            'wide="rows" needs inputs as headers, such as 2019 or wk4, but the columns are '
            f"{listing(list(frame.columns))}; if each column is an individual, pass "
            'wide="columns" (--wide columns)'
        )
    named = [words for words in series if words.strip("#") in map(fold, request.value_cols)]
    words = max(named or series, key=lambda words: (len(series[words]), words == ""))
    headers = series.pop(words)
    # A stray header, or a second measurement, would otherwise pass for a description.
    others = [name for other in series.values() if len(other) > 1 or words for name in other]
    if others and not named:
        request.notes.append(
            f"the inputs are {listing(list(headers), 3)}, but not {listing(others, 3)}; to choose "
            "a series, pass the word in its headers as output_col (--output-col)"
        )
    # Those that have just been warned of, or that the caller has ruled out, need no other warning.
    doubt_descriptions(frame.drop(columns=others), list(headers), request)
    texts = list(headers.values())
    return dict(zip(headers, label_numbers(texts) if words else texts, strict=True))


def _id_headers(frame: pd.DataFrame, request: Request) -> dict[str, str]:
    names = [name for name in frame.columns if not request.as_written().has_role(name)]
    others = [name for name in names if _is_nobody(frame[name])]
    if len(others) == len(names):
        raise DataError(
            f'wide="columns" needs columns of numbers beside {listing(list(frame.columns))}'
        )
    if others:
        request.notes.append(
            f"these columns were not read as individuals: {listing(others, 5)}; rename any that is"
        )
    return {name: name for name in names if name not in others}


def _is_nobody(column: pd.Series) -> bool:
    name = fold(str(column.name))
    if SUMMARY_LABEL.fullmatch(name) or _CONDITIONS.fullmatch(name):
        return True
    texts = [clean(str(cell)) for cell in column.dropna().unique()] if is_text(column) else []
    return not all(map(is_missing, texts)) and not any(map(is_value, texts))


def _cells(frame: pd.DataFrame) -> np.ndarray:
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64, na_value=np.nan)
    if all(dtype.kind == "m" for dtype in frame.dtypes):
        return frame.to_numpy("m8[ns]")
    return frame.to_numpy(object)


def _is_filled(cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return ~np.isnan(cells)
    codes, distinct = pd.factorize(cells.ravel())
    filled = [not (isinstance(cell, str) and is_missing(clean(cell))) for cell in distinct]
    return np.array([*filled, False])[codes].reshape(cells.shape)
