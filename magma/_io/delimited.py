"""The grid of a CSV or TSV file, whatever state its rows are in."""

import re
from collections.abc import Iterator

import pandas as pd

from .._errors import DataError
from .cells import is_text
from .dialect import NO_SEP, SEP_HINT, Dialect, Record, records, sniff
from .encoding import ENCODING_HINT, Text
from .header import first_data_row, is_value, name_columns
from .messages import on_lines
from .regular import read_regular
from .request import Request
from .rows import Grid, frame_of, label_columns
from .text import clean


def read_delimited(text: Text, request: Request) -> Grid:
    dialect = sniff(text.data, request)
    sep, head, header = dialect.sep, dialect.head, dialect.header
    try:
        names = name_columns(header.labels, request)
    except DataError as error:
        if not text.guessed.isdisjoint("".join(header.labels)):
            raise DataError(f"{error}; the header is not UTF-8: {ENCODING_HINT}") from None
        if len(header.labels) == 1:
            raise DataError(f"{error}; {SEP_HINT}") from None
        raise
    start = first_data_row([record.cells for record in head], header, names, request)
    first_line = head[start - 1].last_line + 1
    body = _from_line(text.data, first_line)
    sample = [record.cells for record in head[start:] if any(record.cells)]
    if _has_row_names(sample, body, dialect):
        names = ["", *names]
        if not body.startswith(b'"'):
            request.notes.append(
                "the rows have one field more than the header; the first was read as a row number"
            )

    grid = read_regular(body, first_line, sep, names, sample, request)
    if grid is None:
        grid = Grid(_read_irregular(records(body, sep, first_line), sep, names, request), sep)
    frame = label_columns(grid.frame, names, request)
    if text.guessed:
        text.check_guess(_cells_in_use(frame, head[header.row].line, request), request.notes)
    return Grid(frame, sep, grid.marks)


def _from_line(data: bytes, line: int) -> bytes:
    start, end = 0, len(data)
    for _ in range(line - 1):
        start = data.find(b"\n", start) + 1 or end
    return data[start : end - data.endswith(b"\n")].rstrip(b"\n")


def _has_row_names(sample: list[list[str]], body: bytes, dialect: Dialect) -> bool:
    """R's write.table leaves its row names out of the header.

    Unquoted decimal commas also add a field to each row, so the names must look like R's.
    """
    width = len(dialect.header.labels) + 1
    if {len(row) for row in sample} != {width} or not any(row[-1] for row in sample):
        return False
    names = [row[0] for row in sample]
    if len(set(names)) < len(names):
        return False
    counted = names == [str(number) for number in range(1, len(names) + 1)]
    return counted or body.startswith(b'"') or (dialect.sep != "," and "".join(names).isdecimal())


def _read_irregular(
    body: Iterator[Record], sep: str, names: list[str], request: Request
) -> pd.DataFrame:
    """Read record by record, to keep each one's line and to judge those of another width."""
    width = len(names)
    n_named = max((i + 1 for i, name in enumerate(names) if name), default=width)
    n_needed = max((i + 1 for i, name in enumerate(names) if name in request.names), default=2)
    rows, lines = [], []
    comments: list[int] = []
    short: list[int] = []
    footer: list[Record] = []
    for record in body:
        line, last_line, cells = record
        if not clean("".join(cells)) or (len(cells) == 1 and re.fullmatch("```+ *", cells[0])):
            continue
        if cells[0].startswith("#") and (len(cells) < n_named or cells[0].startswith("# ")):
            comments.append(line)
            continue
        if len(cells) == 1 < n_named and not is_value(cells[0]) and not _splits(cells[0]):
            footer.append(record)
            continue
        if footer:
            raise _wrong_width(footer[0], width, sep)
        if len(cells) < min(n_needed, n_named) or clean("".join(cells[width:])):
            raise _wrong_width(record, width, sep)
        if len(cells) < n_named:
            short.append(line)
        if last_line > line and any(_holds_rows(cell, sep, width) for cell in cells):
            request.notes.append(
                f"lines {line} to {last_line} were read as one row, because of their quotes"
            )
        rows.append(cells)
        lines.append(line)
    if footer and not rows:
        raise _wrong_width(footer[0], width, sep)
    if comments := sorted(comments + [record.line for record in footer]):
        request.notes.append(f"{on_lines(comments)} left out as a comment")
    if short:
        request.notes.append(
            f"too few fields on {on_lines(short)}: the last columns were taken to be empty"
        )
    return frame_of(rows, lines, width)


def _splits(cell: str) -> bool:
    """Whether this is a row written with another separator."""
    return any(map(is_value, re.split("[,;\t|]", cell)[1:]))


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    return "\n" in cell and cell.count(sep) >= width - 1 and sep != NO_SEP


def _wrong_width(record: Record, width: int, sep: str) -> DataError:
    count = len(record.cells)
    remedy = f"put a cell that holds {sep!r} in quotes" if count > width else "fill in the row"
    return DataError(
        f"line {record.line} has {count} field{'s' * (count != 1)}, but the header has {width}; "
        f"{remedy}, or {SEP_HINT}"
    )


def _cells_in_use(frame: pd.DataFrame, header: int, request: Request) -> Iterator[tuple[int, str]]:
    for name in filter(request.uses, frame.columns):
        yield header, name
        if is_text(frame[name]):
            distinct = frame[name].drop_duplicates()
            yield from zip(distinct.index, distinct, strict=True)
