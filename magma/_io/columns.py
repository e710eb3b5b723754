"""Give each column its type, according to its role."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import AmbiguityError, Cells, is_text
from .coding import NO_CODING, Coding
from .dates import evident_order, is_date, iso_dates, parse_dates
from .doubts import compact_date, compact_date_order
from .durations import (
    clock_outputs,
    has_two_readings,
    is_clock_text,
    is_stopwatch,
    parse_durations,
    to_seconds,
)
from .formulas import unprotect
from .labels import has_signed_labels, is_step, label_numbers, split_label
from .marks import mark_clocks, mark_codings, mark_texts
from .messages import row_name
from .numbers import (
    DecimalClues,
    evident_marks,
    is_number,
    mark_beside_commas,
    parse_numbers,
    plain_numbers,
)
from .numerals import FEW_LEVELS, TRUTHS, are_amounts, are_codes, are_plain_numerals, are_truths
from .request import Request
from .review import Coded, doubt_forms, review
from .rows import Grid
from .sheets import content
from .text import are_clean_ids, clean, clean_id, is_gap, is_missing, simplify

_SAMPLE_SIZE = 100

Tidy = Callable[[str], str]


def parse_inputs(
    texts: Sequence[str], *, name: str, date_order: str | None = None, coding: Coding = NO_CODING
) -> pd.Series:
    """Read texts as the cells of an input column called `name`: numbers, dates or durations."""
    request = Request(date_order=date_order, codings={name: coding})
    cells = Cells.of(pd.Series(list(texts), name=name, dtype=object), placed=False)
    values = _inputs(cells, DecimalClues(), request)
    request.issue_notes()
    return values


def parse_column(
    column: pd.Series, *, is_output: bool, coding: Coding
) -> tuple[pd.Series, bool, Coding]:
    """Read a frame's column of text as a file's. Also say whether it holds times such as 1:02,
    and what it shows of how it is written."""
    cells = Cells.of(_as_cells(column))
    request = Request(codings={cells.name: coding})
    # A frame has no separator to hint at its locale, so a known decimal comma stands for one.
    clues = DecimalClues(sep=";" if coding.decimal == "," else ",", usual=coding.decimal)
    values = (_outputs if is_output else _inputs)(cells, clues, request)
    if is_output and (doubt := doubt_forms(values.to_numpy(), column)):
        request.notes.append(f"{cells.describe(cells.codes[doubt.place])} {doubt.remark}")
    request.issue_notes()
    return values, is_clock_text(cells), _notation(cells)


def notation_of(column: pd.Series) -> Coding:
    """What a frame's column shows of how it is written, even if it cannot be read by itself."""
    return _notation(Cells.of(_as_cells(column))) if holds_text(column) else NO_CODING


def _notation(cells: Cells) -> Coding:
    return Coding(
        decimal=mark_beside_commas(cells),
        date_order=evident_order(cells),
        is_stopwatch=is_stopwatch(cells),
        has_signed_labels=has_signed_labels(cells.shapes),
    )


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
        numeric = (
            column
            for name, column in cells.items()
            if name not in request.id_cols and request.other_cols.get(name) != "levels"
        )
        return set(grid.marks).union(*map(_marks_of, numeric))

    tidy = clean if grid.sep is None else lambda text: clean(unprotect(clean(text)))
    columns, ids = {}, dict[str, Coded]()
    for name in frame.columns:
        sep = "," if grid.typed else grid.sep
        clues = DecimalClues(request.decimal, marks_in_file, sep, request.coding(name).decimal)
        if name not in cells:
            column = frame[name]
        elif name in request.id_cols:
            column, ids[name] = _ids(cells[name], tidy)
        elif name in request.input_cols:
            column = _inputs(cells[name], clues, request)
        elif name == request.output_col:
            column = _outputs_or_labels(grid, cells[name], clues, request, tidy)
        elif name in request.several_outputs:
            column = _outputs(cells[name], clues, request)
        elif name in request.other_cols:
            column = _further(cells[name], clues, request, tidy)
        else:
            column = _other(cells[name], clues, request, tidy)
        if name == request.output_col and not grid.typed and column.dtype.kind != "O":
            column = column.astype(np.float64)
        elif name in request.input_cols and request.date_order:
            column = _compact_dates(column, request.date_order)
        elif name in request.id_cols and name not in ids:
            ids[name] = _coded(column)
        columns[name] = column
    typed = pd.DataFrame(columns, index=frame.index, copy=False)
    review(typed, frame, ids, cells, request)
    clocks = [
        name for name in cells if typed[name].dtype.kind in "fm" and is_clock_text(cells[name])
    ]
    clocks += [name for name in grid.clocks if name in typed]
    if clocks or request.output_col:
        mark_clocks(typed, clocks)
    mark_codings(typed, _codings(grid, cells, request))
    if not request.is_for_model:
        mark_texts(typed, _possible_labels(typed, cells, request))
    return typed


def _possible_labels(
    typed: pd.DataFrame, cells: dict[str, Cells], request: Request
) -> dict[str, list[str]]:
    """The texts, such as 12h or 1.10, of the converted columns that could yet serve as groups."""
    labels = {}
    for name, column in cells.items():
        is_converted = typed[name].dtype.kind != "O"
        if request.has_role(name) or not is_converted or len(column.texts) > FEW_LEVELS:
            continue
        if not are_plain_numerals(column.texts):
            labels[name] = sorted({clean(column.texts[place]) for place in column.present})
    return labels


def _codings(grid: Grid, cells: dict[str, Cells], request: Request) -> dict[str, Coding]:
    """What a model is to remember of each column. It keeps no labels of IDs, which are private."""
    codings = {name: each for name, each in grid.codings.items() if name not in request.id_cols}
    for name in [*request.value_cols, *request.other_cols]:
        found = Coding(decimal=request.decimal)
        if name in request.input_cols:
            found |= Coding(date_order=request.date_order)
        if name in cells and request.other_cols.get(name) != "levels":
            found |= _notation(cells[name])
        elif grid.marks == {","}:
            found |= Coding(decimal=",")
        codings[name] = codings.get(name, NO_CODING) | found
    return codings


def _unread_columns(grid: Grid, request: Request) -> dict[str, Cells]:
    frame = grid.frame
    if grid.typed:
        names = [name for name in request.value_cols if holds_text(frame[name])]
        return {name: Cells.of(_as_cells(frame[name])) for name in names}
    names = [name for name in frame.columns if is_text(frame[name])]
    return {name: Cells.of(frame[name], distinct=name in request.id_cols) for name in names}


def _ids(cells: Cells, tidy: Tidy) -> tuple[pd.Series, Coded]:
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


def _text(cells: Cells, tidy: Tidy) -> pd.Series:
    texts: Sequence[str | None] = cells.texts
    if not _is_tidy(cells):
        texts = [tidy(text) or None for text in cells.texts]
    # The dtype is left to pandas, whose default for text depends on its version.
    return cells.spread(pd.Index(texts, dtype=None if any(texts) else object))


def _further(cells: Cells, clues: DecimalClues, request: Request, tidy: Tidy) -> pd.Series:
    """A covariate, a group, an exposure or the side of censoring."""
    content = request.other_cols[cells.name]
    if content == "either" and (are_truths(cells.texts) or are_amounts(cells.texts)):
        content = "numbers"
    if content == "numbers":
        return _outputs(cells, clues, request)
    return _levels(cells, clues, request, tidy)


def _levels(cells: Cells, clues: DecimalClues, request: Request, tidy: Tidy) -> pd.Series:
    """Labels, which become numbers only if they are written just as numbers are."""
    if are_plain_numerals(cells.texts):
        with suppress(DataError):  # Their decimal mark is in doubt, so they stay as written.
            return cells.spread(parse_numbers(cells, clues, request.notes))
    return _text(replace(cells, texts=["" if is_gap(clean(t)) else t for t in cells.texts]), tidy)


def _outputs_or_labels(
    grid: Grid, cells: Cells, clues: DecimalClues, request: Request, tidy: Tidy
) -> pd.Series:
    """Binary outputs may be two texts, such as yes and no."""
    if not request.known_levels.get(cells.name):
        try:
            return _outputs(cells, clues, request)
        except DataError:
            may_be_binary = request.outcome in ("binary", "any")
            if not may_be_binary or len(set(cells.present.values())) > 2:
                raise
    return grid.frame[cells.name] if grid.typed else _levels(cells, clues, request, tidy)


def _outputs(cells: Cells, clues: DecimalClues, request: Request) -> pd.Series:
    values = plain_numbers(cells, clues)
    if values is None:
        values = _truths(cells)
    if values is None:
        values = parse_numbers(cells, clues, request.notes, clock_outputs(cells, request.notes))
    return cells.spread(values)


def _truths(cells: Cells) -> Any:
    """TRUE and FALSE as 1 and 0, if the column holds nothing else."""
    if not all(text.lower() in TRUTHS for text in cells.present.values()):
        return None
    return np.array([TRUTHS.get(clean(text).lower(), np.nan) for text in cells.texts])


def _steps(cells: Cells, are_signed: bool) -> Cells:
    """Labels such as Week 4 as their numbers. They must share their words."""
    words = {i: (split_label(text) or [None])[0] for i, text in cells.present.items()}
    usual = next(words[i] for i, text in cells.present.items() if is_step(text))
    if odd := [position for position in words if words[position] != usual]:
        like = next(cells.present[i] for i in words if words[i] == usual)
        raise cells.refusal(odd, f"a label like {like!r}")
    found = label_numbers(list(cells.present.values()), are_signed)
    numbers = dict(zip(words, found, strict=True))
    return replace(cells, texts=[numbers.get(i, "") for i in range(len(cells.texts))])


def _inputs(cells: Cells, clues: DecimalClues, request: Request, labels: bool = True) -> pd.Series:
    coding = request.coding(cells.name)
    if coding.is_stopwatch:
        return cells.spread(parse_durations(cells, True, request.notes))
    if (numbers := plain_numbers(cells, clues)) is not None:
        return cells.spread(numbers)
    if (dates := iso_dates(cells)) is not None:
        return cells.spread(dates)
    # The majority decides the kind, so that an error points at the odd cell.
    sample = list(islice(cells.present.values(), _SAMPLE_SIZE))
    n_numbers, n_dates = sum(map(is_number, sample)), sum(map(is_date, sample))
    n_durations = sum(to_seconds(text) is not None for text in sample)
    stopwatch = is_stopwatch(cells)
    if n_dates > max(n_numbers, n_durations):
        return cells.spread(
            parse_dates(cells, request.date_order, coding.date_order, request.notes)
        )
    if n_durations > n_numbers or stopwatch:
        return cells.spread(parse_durations(cells, stopwatch, request.notes))
    if labels and sample and not n_numbers:
        if any(map(is_step, sample)):
            steps = _steps(cells, coding.has_signed_labels)
            return cells.spread(parse_numbers(steps, DecimalClues("."), request.notes))
        if (truths := _truths(cells)) is not None:
            return cells.spread(truths)
    if sample and not n_numbers:
        raise cells.refusal(list(cells.present), "a number, a date or a duration")
    return cells.spread(parse_numbers(cells, clues, request.notes))


def _other(cells: Cells, clues: DecimalClues, request: Request, tidy: Tidy) -> pd.Series:
    """Convert a column without a role if that is safe. 007, P1D and 1:30 stay text."""
    first = next((text for text in map(simplify, cells.texts) if not is_missing(text)), "0")
    wordy = first[0].isalpha() and not (is_date(first) or is_number(first) or "PT" in first)
    if wordy or are_codes(cells.texts) or has_two_readings(cells):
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
