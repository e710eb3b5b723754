"""Give each column its type, according to its role."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import AmbiguityError, Cells, clean, is_missing, is_text, simplify
from .dates import is_date, iso_dates, parse_dates
from .durations import clock_outputs, parse_durations, to_seconds
from .formulas import unprotect
from .numbers import (
    DecimalClues,
    evident_marks,
    is_number,
    parse_numbers,
    plain_numbers,
)
from .request import Request
from .rows import Grid

_SAMPLE_SIZE = 100
_TIDY = re.compile(r"\w([ -~]*[!-~])?", re.ASCII)
_CODE = re.compile(r"\s*(0\d+|\d{19,})\s*")


def parse_inputs(texts: Sequence[str], *, name: str, date_order: str | None = None) -> pd.Series:
    """Read texts as the cells of an input column called `name`: numbers, dates or durations."""
    request = Request(date_order=date_order)
    cells = Cells.of(pd.Series(list(texts), name=name, dtype=object), from_file=False)
    values = _inputs(cells, DecimalClues(), request)
    request.issue_notes()
    return values


def typed_frame(grid: Grid, request: Request) -> pd.DataFrame:
    frame = grid.frame
    cells = {name: Cells.of(frame[name]) for name in frame if is_text(frame[name])}

    @cache
    def marks_in_file() -> set[str]:
        numeric = (column for name, column in cells.items() if name != request.id_col)
        return set(grid.marks).union(*map(_marks_of, numeric))

    clues = DecimalClues(request.decimal, marks_in_file, grid.sep)
    tidy = clean if grid.sep is None else lambda text: clean(unprotect(clean(text)))
    columns = {}
    for name in frame.columns:
        if name not in cells:
            column = frame[name]
        elif name == request.id_col:
            column = _text(cells[name], tidy)
        elif name in request.input_cols:
            column = _inputs(cells[name], clues, request)
        elif name == request.output_col:
            column = _outputs(cells[name], clues, request)
        else:
            column = _other(cells[name], clues, request, tidy)
        columns[name] = column.astype(np.float64) if name == request.output_col else column
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _marks_of(cells: Cells) -> set[str]:
    written = [text for position, text in cells.present.items() if position not in cells.typed]
    return evident_marks(written) if all(map(is_number, written)) else set()


def _text(cells: Cells, tidy: Callable[[str], str]) -> pd.Series:
    texts: Sequence[str | None] = cells.texts
    if not all(map(_TIDY.fullmatch, cells.shapes)):
        texts = [tidy(text) or None for text in cells.texts]
    # The dtype is left to pandas, whose default for text depends on its version.
    return cells.spread(pd.Index(texts, dtype=None if any(texts) else object))


def _outputs(cells: Cells, clues: DecimalClues, request: Request) -> pd.Series:
    values = plain_numbers(cells, clues)
    if values is None:
        values = parse_numbers(cells, clues, request.notes, clock_outputs(cells))
    return cells.spread(values)


def _inputs(cells: Cells, clues: DecimalClues, request: Request) -> pd.Series:
    if (numbers := plain_numbers(cells, clues)) is not None:
        return cells.spread(numbers)
    if (dates := iso_dates(cells)) is not None:
        return cells.spread(dates)
    # The majority decides the kind, so that an error points at the odd cell.
    sample = list(islice(cells.present.values(), _SAMPLE_SIZE))
    n_numbers, n_dates = sum(map(is_number, sample)), sum(map(is_date, sample))
    n_durations = sum(to_seconds(text) is not None for text in sample)
    stopwatch = any(re.fullmatch(r"\d+:\d\d[.,]\d+", text) for text in sample)
    if n_dates > max(n_numbers, n_durations):
        return cells.spread(parse_dates(cells, request.date_order, request.notes))
    if n_durations > n_numbers or stopwatch:
        return cells.spread(parse_durations(cells, request.notes))
    if sample and not n_numbers:
        first = next(iter(cells.present))
        raise DataError(f"{cells.describe(first)} is not a number, a date or a duration")
    return cells.spread(parse_numbers(cells, clues, request.notes))


def _other(
    cells: Cells, clues: DecimalClues, request: Request, tidy: Callable[[str], str]
) -> pd.Series:
    """Convert a column without a role if that is safe. Codes such as 007 or P1D stay text."""
    first = next((text for text in map(simplify, cells.texts) if not is_missing(text)), "0")
    wordy = first[0].isalpha() and not (is_date(first) or is_number(first) or "PT" in first)
    if wordy or any(map(_CODE.fullmatch, cells.texts)):
        return _text(cells, tidy)
    n_notes = len(request.notes)
    try:
        column = _inputs(cells, clues, request)
    except DataError as error:
        column = _text(cells, tidy)
        if isinstance(error, AmbiguityError):
            request.notes.append(f"a column was left as text: {error}")
    if not request.uses(cells.name) and len(request.notes) > n_notes:
        # Not worth a warning in a column nobody asked for, and no guess goes without one.
        del request.notes[n_notes:]
        return _text(cells, tidy)
    return column
