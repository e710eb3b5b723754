"""A sheet's cells, in the form that each kind of workbook is reduced to."""

import datetime
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from .limits import check_cells
from .text import clean

Row = list[str | int | float]

MAX_ROWS = 1_048_576


@dataclass
class Markup:
    """What a sheet says beside its values. Lines count from 1, and columns from 0."""

    hidden: list[int] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first line, last
    uncomputed: list[tuple[int, int]] = field(default_factory=list)  # line, column


@dataclass(frozen=True)
class Sheet:
    title: str
    visible: bool
    rows: Callable[[], Iterator[Row]]
    markup: Callable[[], Markup]


def trimmed(rows: Iterable[Row]) -> Iterator[Row]:
    """Rows without their trailing blanks."""
    n_spanned = n_filled = 0
    for row in islice(rows, MAX_ROWS):
        n_blank = row.count("")
        n_spanned, n_filled = n_spanned + len(row), n_filled + len(row) - n_blank
        check_cells(n_spanned, n_filled)
        if n_blank == len(row):
            row = []
        while row and (row[-1] == "" or not clean(str(row[-1]))):
            row.pop()
        yield row


def content(value: Any) -> str | int | float:
    """A number as it is, and anything else as the text that a CSV file would hold."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return value if value % 1 != 0 or abs(value) >= 1e18 else int(value)
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
        sign = "-" if value.days < 0 else ""
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("\0", "�")
