"""The cells under a header, and the rows and columns among them that are not data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .cells import is_text
from .coding import Coding
from .limits import check_cells
from .messages import on_lines, quote
from .request import Request
from .text import clean, fold, is_missing, shapes_of

_TOTAL = (
    r"(grand |sub-? ?|overall )?totals?( général| general)?|total[ei]|totaal|totalt"
    r"|gesamt(summe|ergebnis)?|summe|итого|всего|合计|总计|合計|합계"
)
_AVERAGE = r"average|avg\.?|mean|median|moyenne|mittelwert|promedio|std\.? ?dev\.?|stdev|variance"
_TOTAL_LABEL = re.compile(rf"({_TOTAL}|{_AVERAGE}) ?:?|.+ (total|mean|average)|total .+")
SUMMARY_LABEL = re.compile(rf"({_TOTAL}|{_AVERAGE}|sum|somme|suma) ?:?")
# These are also people and places, so they count only below one of those above.
_STATISTIC = re.compile(
    r"(s\.?[de]\.?|sem|std|var|cv ?%?|%cv|n|count|(min|max)(imum|\.)?|range|iqr|standard \w+) ?:?"
)
_FOOTNOTE = re.compile(r"(sources?|notes?|exported|generated)\b.* |[#*] ")
_FOOTER_ROWS = 10


@dataclass(frozen=True)
class Grid:
    """Columns of text or of ready numbers, indexed by line."""

    frame: pd.DataFrame
    sep: str | None = None  # None for a workbook.
    marks: frozenset[str] = frozenset()  # The decimal mark that the ready numbers showed.
    typed: bool = False  # Whether the format has types of its own, and no lines.
    codings: Mapping[str, Coding] = field(default_factory=dict)  # As the file or the caller says.
    clocks: tuple[str, ...] = ()  # The typed columns that their own program shows as times.


def frame_of(rows: Sequence[Sequence[Any]], lines: Sequence[int], width: int) -> pd.DataFrame:
    check_cells(len(rows) * width, sum(len(row) - row.count("") for row in rows))
    cells = np.full((len(rows), width), "", dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = row[:width]
    return pd.DataFrame(cells, index=pd.Index(lines, dtype=np.int64, name="line"), dtype=object)


def label_columns(frame: pd.DataFrame, names: Sequence[str], request: Request) -> pd.DataFrame:
    """Name the columns. Unnamed ones go if they are empty, or are the row numbers of R."""
    columns = {}
    for position, name in enumerate(names):
        column = frame[position]
        if not name:
            texts = [clean(str(cell)) for cell in column.dropna().unique().tolist()]
            numbered = position == 0 and len(texts) == len(column) and "".join(texts).isdecimal()
            if not any(texts) or (numbered and any(names) and request.wide != "columns"):
                continue
            name = f"Unnamed: {position}"
            while name in names:
                name += "_"
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index, copy=False)


def data_rows(grid: Grid, request: Request) -> Grid:
    """Leave out repeated headers, totals and footnotes, and say so."""
    frame = grid.frame
    for kind, find in (
        ("a repeated header", _repeated_headers),
        ("a footnote", _footnotes),
        ("a total", _totals),
    ):
        lines = find(frame, request) if frame.size else []
        if lines:
            request.notes.append(f"{on_lines(lines)} left out as {kind}")
            frame = frame.drop(index=lines)
    return replace(grid, frame=frame)


def _text_of(cell: Any) -> str:
    return "" if pd.isna(cell) else fold(str(cell))


def _repeated_headers(frame: pd.DataFrame, request: Request) -> list[int]:
    names = [name for name in frame.columns if request.uses(name)]
    if not all(is_text(frame[name]) for name in names):
        return []
    # The ID has the fewest distinct cells, so it rules out most rows soonest.
    for name in sorted(names, key=lambda name: name not in request.id_cols):
        label = fold(name)
        repeats = [cell for cell in frame[name].unique() if fold(str(cell)) == label]
        frame = frame[frame[name].isin(repeats)]
    return frame.index.tolist()


def _footnotes(frame: pd.DataFrame, request: Request) -> list[int]:
    lines: list[int] = []
    for line, *cells in reversed(list(frame.iloc[-_FOOTER_ROWS:].itertuples(name=None))):
        first, *rest = map(_text_of, cells)
        if any(rest) or not _FOOTNOTE.match(first):
            break
        lines.insert(0, line)
    return lines


def _total_labels(ids: pd.Series) -> list[str]:
    distinct = ids.cat.categories if ids.dtype == "category" else ids.unique()
    texts = list(map(str, np.asarray(distinct, dtype=object).tolist()))
    if not re.search(f"{_TOTAL}|{_AVERAGE}", "\n".join(shapes_of(texts)).casefold()):
        return []
    return [text for text in texts if _TOTAL_LABEL.fullmatch(fold(text))]


def _totals(frame: pd.DataFrame, request: Request) -> list[int]:
    lines: set[int] = set()
    closing = []
    ids = frame[request.id_col] if request.id_col in frame.columns else None
    for line, *cells in reversed(list(frame.iloc[-_FOOTER_ROWS:].itertuples(name=None))):
        labels = [
            (name, cell)
            for name, cell in zip(frame.columns, cells, strict=True)
            if (SUMMARY_LABEL.fullmatch(_text_of(cell)) or _STATISTIC.fullmatch(_text_of(cell)))
            and (request.uses(name) or name == frame.columns[0])
        ]
        if not labels or (frame[labels[0][0]] == labels[0][1]).sum() > 1:
            break
        known = ids is not None and _text_of(ids[line]) and (ids == ids[line]).sum() > 1
        if known and labels[0][0] not in request.value_cols:
            break
        closing.append(line)
        if SUMMARY_LABEL.fullmatch(_text_of(labels[0][1])):
            lines.update(closing)
    if lines and (above := sorted(set(closing) - lines)):
        request.notes.append(
            f"{on_lines(above)} may hold statistics too; if so, pass where= (--where)"
        )
    if ids is None:
        return sorted(lines)

    # Elsewhere a row called Total may be a subtotal, or a point on a curve of totals.
    for label in _total_labels(ids):
        rows = frame[ids == label].drop(index=list(lines), errors="ignore")
        inputs = rows[list(request.input_cols)].itertuples(name=None)
        empty = [line for line, *cells in inputs if cells and is_missing(_text_of(cells[0]))]
        lines.update(empty)
        if len(empty) < len(rows):
            request.notes.append(
                f"the ID {quote(label)} on {on_lines(rows.index.drop(empty).tolist())} is read as "
                "an individual; if those rows are totals, remove them, or pass "
                f"where={f'{request.id_col}!={label}'!r} (--where)"
            )
    return sorted(lines)
