"""The grid of a workbook: choosing its sheet, and heeding what lies behind the cells."""

import warnings
from itertools import islice

from .._errors import DataError
from .header import (
    HEAD_ROWS,
    Header,
    find_header,
    first_data_row,
    guess_header,
    missing_columns,
    name_columns,
    no_header,
)
from .messages import listing, on_lines, quote, reporting_damage
from .request import Request
from .rows import Grid, frame_of, label_columns
from .sheets import Markup, Row, Sheet
from .text import clean, fold
from .xls_ods import calamine_sheets
from .xlsx import xlsx_sheets

FORMATS = ("xlsx", "xls", "ods")
SHEET_HINT = 'pass sheet="NAME" (--sheet)'


def read_workbook(data: bytes, kind: str, request: Request) -> Grid:
    with reporting_damage("old .xls" if kind == "xls" else kind), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = xlsx_sheets(data) if kind == "xlsx" else calamine_sheets(data, kind)
        sheet, header = _choose_sheet(sheets, request)
        rows, markup = list(sheet.rows()), sheet.markup()
    names = name_columns(header.labels, request)
    start = first_data_row(_as_text(rows[:HEAD_ROWS]), header, names, request)
    used = {position for position, name in enumerate(names) if name and request.uses(name)}
    _check_formulas(markup, start, used, request)
    _fill_merged(rows, start, len(names), markup)

    lines = [line for line, row in enumerate(rows, start=1) if line > start and row]
    if hidden := sorted(set(markup.hidden).intersection(lines)):
        request.notes.append(
            f"the sheet's hidden rows were read too ({on_lines(hidden)}); to leave them out, "
            "delete them, or give the filter as where= (--where)"
        )
    body = [rows[line - 1] for line in lines]
    names += [""] * (max(map(len, body), default=0) - len(names))
    return Grid(label_columns(frame_of(body, lines, len(names)), names, request))


def _choose_sheet(sheets: list[Sheet], request: Request) -> tuple[Sheet, Header]:
    titles = [sheet.title for sheet in sheets]
    if request.sheet is not None:
        sheets = [sheets[sheet_position(titles, request.sheet)]]
    sheets = sorted(sheets, key=lambda sheet: not sheet.visible)
    heads = [(sheet, _as_text(list(islice(sheet.rows(), HEAD_ROWS)))) for sheet in sheets]
    tables = [(sheet, header) for sheet, head in heads if (header := find_header(head, request))]
    if not tables:
        tables = [(s, header) for s, head in heads if (header := guess_header(head, request))]
        if not tables:
            raise no_header([row for _, head in heads for row in head])
        if request.required and not request.wide:
            labels = max(
                (header for _, header in tables), key=lambda h: _promise(h, request)
            ).labels
            error = missing_columns(labels, request)
            raise DataError(f"{error}; the sheets are {listing(titles)}") if titles[1:] else error

    best = max(_promise(header, request) for _, header in tables)
    (sheet, header), *rivals = (table for table in tables if _promise(table[1], request) == best)
    if others := [rival.title for rival, _ in rivals if rival.visible]:
        request.notes.append(
            f"only sheet {quote(sheet.title)} was read, not {listing(others)}; "
            f"to choose, {SHEET_HINT}"
        )
    return sheet, header


def _promise(header: Header, request: Request) -> tuple[int, bool]:
    """Prefer a sheet with more of the names, and a table to a column of notes."""
    labels = set(map(fold, header.labels)) - {""}
    return len(labels.intersection(map(fold, request.names))), len(labels) > 1


def sheet_position(titles: list[str], wanted: str | int) -> int:
    if wanted in titles:
        return titles.index(str(wanted))
    numbers = [str(number) for number in range(1, len(titles) + 1)]
    spellings = [numbers] if isinstance(wanted, int) else [list(map(fold, titles)), numbers]
    for options in spellings:
        if fold(str(wanted)) in options:
            return options.index(fold(str(wanted)))
    raise DataError(f"no sheet {wanted!r}; the sheets, counted from 1, are {listing(titles)}")


def _as_text(rows: list[Row]) -> list[list[str]]:
    return [[clean(str(cell)) for cell in row] for row in rows]


def _fill_merged(rows: list[Row], start: int, width: int, markup: Markup) -> None:
    """A cell merged down a column, often an ID, stands for each of its rows."""
    filled_to: dict[int, int] = {}  # Sound ranges never overlap, and others must not cost time.
    for column, first, last in sorted(markup.merged):
        if column < width and filled_to.get(column, start) < first <= len(rows):
            filled_to[column], top = last, rows[first - 1]
            for row in filter(None, rows[first:last] if column < len(top) else ()):
                row.extend([""] * (column + 1 - len(row)))
                row[column] = top[column]


def _check_formulas(markup: Markup, start: int, used: set[int], request: Request) -> None:
    """Programs that write formulas without computing them leave cells that read as empty or 0."""
    if lines := [line for line, column in markup.uncomputed if line > start and column in used]:
        fault = (
            f"line {min(lines)} has a formula with no stored result; "
            "open the workbook in a spreadsheet program and save it"
        )
        if request.required:
            raise DataError(fault)
        request.notes.append(fault)
