"""The grid of an xlsx workbook.

The cells come straight from openpyxl: through pandas, an error such as #DIV/0! would turn into
a missing value, and the format that shows the ID 7 as 007 would be lost.
"""

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from .._errors import DataError, import_extra
from .cells import clean
from .header import (
    HEAD_ROWS,
    Header,
    find_header,
    first_data_row,
    fold,
    guess_header,
    missing_columns,
    name_columns,
    no_header,
)
from .messages import listing, quote, reporting_damage
from .request import Request
from .rows import Grid, frame_of, label_columns

Row = list[str | int | float]

_SHEET_HINT = 'pass sheet="NAME" (--sheet)'
_MAX_ROWS = 1_048_576


def read_workbook(data: bytes, request: Request) -> Grid:
    with reporting_damage("xlsx"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(data, read_only=True, data_only=True)) as book:
            sheet, header = _choose_sheet(book.worksheets, request)
            title, rows = sheet.title, list(_rows(sheet))
        names = name_columns(header.labels, request)
        start = first_data_row(_as_text(rows[:HEAD_ROWS]), header, names, request)
        used = [position for position, name in enumerate(names) if name in request.names]
        body_rows = enumerate(rows[start:], start=start + 1)
        gaps = {(line, i) for line, row in body_rows if row for i in used if _cell(row, i) == ""}
        if gaps:
            # Only a slower, full reading shows why a cell is empty.
            formulas = _open(data)[title]
            _fill_merged(rows, start, used, formulas)
            _check_formulas(gaps, formulas, data)

    lines = [line for line, row in enumerate(rows, start=1) if line > start and row]
    body = [rows[line - 1] for line in lines]
    names += [""] * (max(map(len, body), default=0) - len(names))
    return Grid(label_columns(frame_of(body, lines, len(names)), names))


def _open(data: bytes, **options: bool) -> Any:
    openpyxl = import_extra("openpyxl", "files", "Reading an xlsx file")
    return openpyxl.load_workbook(io.BytesIO(data), keep_links=False, **options)


def _choose_sheet(sheets: list[Any], request: Request) -> tuple[Any, Header]:
    titles = [sheet.title for sheet in sheets]
    if request.sheet is not None:
        sheets = [sheets[_sheet_position(titles, request.sheet)]]
    sheets = sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible")
    heads = [(sheet, _as_text(list(islice(_rows(sheet), HEAD_ROWS)))) for sheet in sheets]
    locate = find_header if request.value_cols else guess_header
    tables = [(sheet, header) for sheet, head in heads if (header := locate(head, request))]
    if not tables:
        guesses = [header for _, head in heads if (header := guess_header(head, request))]
        if not guesses:
            raise no_header([row for _, head in heads for row in head])
        error = missing_columns(max(guesses, key=lambda h: _promise(h, request)).labels, request)
        raise DataError(f"{error}; the sheets are {listing(titles)}") if titles[1:] else error

    best = max(_promise(header, request) for _, header in tables)
    (sheet, header), *rivals = (table for table in tables if _promise(table[1], request) == best)
    if others := [rival.title for rival, _ in rivals if rival.sheet_state == "visible"]:
        request.notes.append(
            f"only sheet {quote(sheet.title)} was read, not {listing(others)}; "
            f"to choose, {_SHEET_HINT}"
        )
    return sheet, header


def _promise(header: Header, request: Request) -> tuple[int, bool]:
    """Prefer a sheet with more of the names, and a table to a column of notes."""
    labels = set(map(fold, header.labels)) - {""}
    return len(labels.intersection(map(fold, request.names))), len(labels) > 1


def _sheet_position(titles: list[str], wanted: str | int) -> int:
    if wanted in titles:
        return titles.index(str(wanted))
    numbers = [str(number) for number in range(1, len(titles) + 1)]
    spellings = [numbers] if isinstance(wanted, int) else [list(map(fold, titles)), numbers]
    for options in spellings:
        if fold(str(wanted)) in options:
            return options.index(fold(str(wanted)))
    raise DataError(f"no sheet {wanted!r}; the sheets, counted from 1, are {listing(titles)}")


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Many programs declare a wrong size.
    for cells in islice(sheet.iter_rows(), _MAX_ROWS):
        row = [_content(cell) for cell in cells]
        while row and not clean(str(row[-1])):
            row.pop()
        yield row


def _content(cell: Any) -> str | int | float:
    """A number as it is, and anything else as the text that a CSV file would hold."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if value % 1 != 0 or abs(value) >= 1e18:
            return value
        pattern = cell.number_format or ""
        padded = len(pattern) > 1 and not pattern.strip("0")
        return str(int(value)).zfill(len(pattern)) if padded else int(value)
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
        sign = "-" if value.days < 0 else ""
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return str(value).removesuffix(" 00:00:00") if cell.is_date else str(value).replace("\0", "�")


def _as_text(rows: list[Row]) -> list[list[str]]:
    return [[clean(str(cell)) for cell in row] for row in rows]


def _cell(row: Row, position: int) -> str | int | float:
    return row[position] if position < len(row) else ""


def _fill_merged(rows: list[Row], start: int, used: list[int], sheet: Any) -> None:
    """A cell merged down a column, often an ID, stands for each of its rows."""
    for merged in sheet.merged_cells.ranges:
        position = merged.min_col - 1
        if position in used and start < merged.min_row <= len(rows):
            value = _cell(rows[merged.min_row - 1], position)
            for row in filter(None, rows[merged.min_row : merged.max_row]):
                row.extend([""] * (position + 1 - len(row)))
                row[position] = value


def _check_formulas(gaps: set[tuple[int, int]], sheet: Any, data: bytes) -> None:
    """Programs that write formulas without computing them leave cells that read as empty."""
    formulas = [
        (line, i + 1) for line, i in sorted(gaps) if sheet.cell(line, i + 1).data_type == "f"
    ]
    if not formulas:
        return
    results = _open(data, data_only=True)[sheet.title]
    for line, column in formulas:
        if results.cell(line, column).data_type == "n":  # A result of "" has the type of text.
            raise DataError(
                f"line {line} has a formula with no stored result; "
                "open the workbook in a spreadsheet program and save it"
            )
