"""Give each column its type, according to its role."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import AmbiguityError, Cells, is_text
from .dates import is_date, iso_dates, parse_dates
from .doubts import compact_date, compact_date_order
from .durations import clock_outputs, has_two_readings, is_clock_text, parse_durations, to_seconds
from .formulas import unprotect
from .labels import is_step, label_numbers, split_label
from .marks import mark_clocks
from .messages import row_name
from .numbers import CODE, DecimalClues, evident_marks, is_number, parse_numbers, plain_numbers
from .request import Request
from .review import Coded, doubt_forms, review
from .rows import Grid
from .sheets import content
from .text import are_clean_ids, clean, clean_id, is_missing, simplify

_SAMPLE_SIZE = 100
_LEVELS = ("none", "nil", "-")
_TRUTHS = {"true": 1.0, "false": 0.0}


def parse_inputs(texts: Sequence[str], *, name: str, date_order: str | None = None) -> pd.Series:
    """Read texts as the cells of an input column called `name`: numbers, dates or durations."""
    request = Request(date_order=date_order)
    cells = Cells.of(pd.Series(list(texts), name=name, dtype=object), placed=False)
    values = _inputs(cells, DecimalClues(), request)
    request.issue_notes()
    return values


def parse_column(column: pd.Series, *, is_output: bool) -> tuple[pd.Series, bool]:
    """Read a frame's column of text as a file's, and say whether it holds times such as 1:02."""
    request, cells = Request(), Cells.of(_as_cells(column))
    values = (_outputs if is_output else _inputs)(cells, DecimalClues(), request)
    if is_output and (doubt := doubt_forms(values.to_numpy(), column)):
        request.notes.append(f"{cells.describe(cells.codes[doubt.place])} {doubt.remark}")
    request.issue_notes()
    return values, is_clock_text(cells)


def holds_text(column: pd.Series) -> bool:
    """Whether a column with a type of its own has any text in it."""
    if column.dtype.kind != "O":
        return False
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("mixed", "mixed-integer", "categorical"):
        return any(isinstance(cell, str) for cell in column)
    return kind in ("string", "bytes")


def _as_cells(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.StringDtype):
        return column.fillna("")
    column = column.astype(object).mask(column.isna(), "")
    if pd.api.types.infer_dtype(column) == "string":
        return column
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in column)
    return pd.Series(list(map(content, texts)), column.index, dtype=object, name=column.name)


def typed_frame(grid: Grid, request: Request) -> pd.DataFrame:
    frame, cells = grid.frame, _unread_columns(grid, request)

    @cache
    def marks_in_file() -> set[str]:
        numeric = (column for name, column in cells.items() if name not in request.id_cols)
        return set(grid.marks).union(*map(_marks_of, numeric))

    clues = DecimalClues(request.decimal, marks_in_file, "," if grid.typed else grid.sep)
    tidy = clean if grid.sep is None else lambda text: clean(unprotect(clean(text)))
    columns, ids = {}, dict[str, Coded]()
    for name in frame.columns:
        if name not in cells:
            column = frame[name]
        elif name in request.id_cols:
            column, ids[name] = _ids(cells[name], tidy)
        elif name in request.input_cols:
            column = _inputs(cells[name], clues, request)
        elif name == request.output_col:
            try:
                column = _outputs(cells[name], clues, request)
            except DataError:
                if not request.may_be_binary or len({*cells[name].present.values()}) > 2:
                    raise
                column = frame[name] if grid.typed else _levels(_text(cells[name], tidy))
        else:
            column = _other(cells[name], clues, request, tidy)
            column = _levels(column) if name in request.other_cols else column
        if name == request.output_col and not grid.typed and column.dtype.kind != "O":
            column = column.astype(np.float64)
        elif name in request.input_cols and request.date_order:
            column = _compact_dates(column, request.date_order)
        elif name in request.id_cols and name not in ids:
            ids[name] = _coded(column)
        columns[name] = column
    typed = pd.DataFrame(columns, index=frame.index, copy=False)
    review(typed, frame, ids, request)
    clocks = [
        name for name in cells if typed[name].dtype.kind in "fm" and is_clock_text(cells[name])
    ]
    if clocks or request.output_col:
        mark_clocks(typed, clocks)
    return typed


def _unread_columns(grid: Grid, request: Request) -> dict[str, Cells]:
    frame = grid.frame
    if grid.typed:
        names = [name for name in request.value_cols if holds_text(frame[name])]
        return {name: Cells.of(_as_cells(frame[name])) for name in names}
    names = [name for name in frame.columns if is_text(frame[name])]
    return {name: Cells.of(frame[name], distinct=name in request.id_cols) for name in names}


def _ids(cells: Cells, tidy: Callable[[str], str]) -> tuple[pd.Series, Coded]:
    if _is_tidy(cells):
        return _text(cells, tidy), (cells.codes, cells.texts)
    column = _text(cells, lambda text: clean_id(tidy(text)))
    return column, _coded(column)


def _coded(column: pd.Series) -> Coded:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Parquet's structs and lists
        codes, distinct = pd.factorize(column.astype(str))
    return codes, distinct.tolist()


def _compact_dates(column: pd.Series, order: str) -> pd.Series:
    """Numbers such as 20231231 as dates, if that is what they are."""
    numbers = column.to_numpy()
    if numbers.dtype.kind not in "if" or not compact_date_order(numbers, [order]):
        return column
    codes, distinct = pd.factorize(numbers)
    dates: list[Any] = [compact_date(f"{number:.15g}", order) for number in distinct]
    if None in dates:
        row = int((codes == dates.index(None)).argmax())
        raise DataError(
            f"{row_name(column.index, row)}, column {column.name!r}: {numbers[row]:.15g} is not a "
            "valid date, as others there are"
        )
    return pd.Series(pd.DatetimeIndex([*dates, None])[codes], column.index, name=column.name)


def _marks_of(cells: Cells) -> set[str]:
    written = [text for position, text in cells.present.items() if position not in cells.typed]
    return evident_marks(written) if all(map(is_number, written)) else set()


def _is_tidy(cells: Cells) -> bool:
    # A formula's guard starts with an apostrophe or an equals sign.
    plain = are_clean_ids(list(cells.shapes)) and not any(s[0] in "'=" for s in cells.shapes)
    return plain and not cells.typed


def _text(cells: Cells, tidy: Callable[[str], str]) -> pd.Series:
    texts: Sequence[str | None] = cells.texts
    if not _is_tidy(cells):
        texts = [tidy(text) or None for text in cells.texts]
    # The dtype is left to pandas, whose default for text depends on its version.
    return cells.spread(pd.Index(texts, dtype=None if any(texts) else object))


def _levels(column: pd.Series) -> pd.Series:
    """Categories, among which R's NA and the like are gaps. "None" is often a treatment."""
    if column.dtype.kind != "O":
        return column
    texts = (text for text in column.dropna().unique() if text.lower() not in _LEVELS)
    return column.mask(column.isin(list(filter(is_missing, texts))))


def _outputs(cells: Cells, clues: DecimalClues, request: Request) -> pd.Series:
    values = plain_numbers(cells, clues)
    if values is None:
        values = _truths(cells)
    if values is None:
        values = parse_numbers(cells, clues, request.notes, clock_outputs(cells, request.notes))
    return cells.spread(values)


def _truths(cells: Cells) -> Any:
    """TRUE and FALSE as 1 and 0, if the column holds nothing else."""
    if not all(text.lower() in _TRUTHS for text in cells.present.values()):
        return None
    return np.array([_TRUTHS.get(clean(text).lower(), np.nan) for text in cells.texts])


def _steps(cells: Cells) -> Cells:
    """Labels such as Week 4 as their numbers. They must share their words."""
    words = {i: (split_label(text) or [None])[0] for i, text in cells.present.items()}
    usual = next(words[i] for i, text in cells.present.items() if is_step(text))
    if odd := [position for position in words if words[position] != usual]:
        like = next(cells.present[i] for i in words if words[i] == usual)
        raise cells.refusal(odd, f"a label like {like!r}")
    numbers = dict(zip(words, label_numbers(list(cells.present.values())), strict=True))
    return replace(cells, texts=[numbers.get(i, "") for i in range(len(cells.texts))])


def _inputs(cells: Cells, clues: DecimalClues, request: Request, labels: bool = True) -> pd.Series:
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
    if labels and sample and not n_numbers:
        if any(map(is_step, sample)):
            return cells.spread(parse_numbers(_steps(cells), DecimalClues("."), request.notes))
        if (truths := _truths(cells)) is not None:
            return cells.spread(truths)
    if sample and not n_numbers:
        raise cells.refusal(list(cells.present), "a number, a date or a duration")
    return cells.spread(parse_numbers(cells, clues, request.notes))


def _other(
    cells: Cells, clues: DecimalClues, request: Request, tidy: Callable[[str], str]
) -> pd.Series:
    """Convert a column without a role if that is safe. 007, P1D and 1:30 stay text."""
    first = next((text for text in map(simplify, cells.texts) if not is_missing(text)), "0")
    wordy = first[0].isalpha() and not (is_date(first) or is_number(first) or "PT" in first)
    if wordy or any(map(CODE.fullmatch, cells.texts)) or has_two_readings(cells):
        return _text(cells, tidy)
    n_notes = len(request.notes)
    try:
        column = _inputs(cells, clues, request, labels=False)
    except DataError as error:
        column = _text(cells, tidy)
        if isinstance(error, AmbiguityError):
            request.notes.append(f"a column was left as text: {error}")
    if not request.uses(cells.name) and len(request.notes) > n_notes:
        # Not worth a warning in a column nobody asked for, and no guess goes without one.
        del request.notes[n_notes:]
        return _text(cells, tidy)
    return column
