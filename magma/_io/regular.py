"""The fast way to read delimited text: for files with one complete row on every line."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from .arrow import Kind, parse_with_arrow
from .cells import is_text
from .dates import is_date
from .numbers import INTEGER, PLAIN, evident_marks, is_number
from .numerals import FEW_LEVELS
from .request import Request
from .rows import Grid
from .text import clean

_NAIVE_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_SCATTERED_LINES = 200
_BLOCK_BYTES = 1 << 18
_COMMON_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "NULL", "null"]
# From 3.1 the default parser rounds correctly, and the option is deprecated.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
)


def read_regular(
    body: bytes,
    first_line: int,
    sep: str,
    names: list[str],
    sample: list[list[str]],
    request: Request,
) -> Grid | None:
    """Read all rows at once, or return None if any row needs a closer look.

    The parser converts the columns that are plainly numbers in `sample`, the first rows.
    """
    if {len(row) for row in sample} != {len(names)} or b"```" in body[-20:]:
        return None
    if b"#" in body and (body.startswith(b"#") or b"\n# " in body):
        return None
    columns = [
        [cell for cell in cells if cell not in _COMMON_MISSING]
        for cells in zip(*sample, strict=True)
    ]
    marks = [
        set() if name in request.id_cols else evident_marks(cells)
        for name, cells in zip(names, columns, strict=True)
    ]
    mark = request.decimal or ("," if sep != "," and {","} in marks else ".")
    certain = request.decimal is not None or sep == ","
    scattered = _scattered_cells(body, sep, len(names))
    numeric = [
        position
        for position, (name, cells) in enumerate(zip(names, columns, strict=True))
        if name not in request.id_cols
        and mark != sep
        and (certain or marks[position] == {mark})
        and _plainly_numbers(cells, scattered[position], mark, name, request)
    ]
    kinds = {
        position: _kind(cells, position in numeric, name, request)
        for position, (name, cells) in enumerate(zip(names, columns, strict=True))
    }
    frame = parse_with_arrow(body, sep, mark if numeric else ".", kinds, _COMMON_MISSING)
    if frame is None:
        frame = _parse_with_pandas(body, sep, mark, numeric, columns)
    if frame is None or not _is_complete(frame, body, sep, len(names)):
        return None
    for position, name in enumerate(names):
        if name in request.id_cols and frame[position].dtype == object:
            # Hash the IDs once. Asked for categories, read_csv may take 007 for a number.
            frame[position] = _categories(frame[position].to_numpy())
    converted = [position for position in numeric if not is_text(frame[position])]
    frame.index = pd.RangeIndex(first_line, first_line + len(frame), name="line")
    return Grid(frame, sep, frozenset().union(*(marks[position] for position in converted)))


def _categories(ids: np.ndarray) -> pd.Categorical:
    # An individual's rows usually come together, so only the start of each run is looked up.
    starts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    codes, distinct = pd.factorize(ids[starts])
    run_lengths = np.diff(starts, append=len(ids))
    return pd.Categorical.from_codes(codes.repeat(run_lengths), pd.Index(distinct, dtype=object))


def _is_dated(cell: str) -> bool:
    return is_date(cell) and not is_number(cell)


def _scattered_cells(body: bytes, sep: str, width: int) -> list[set[str]]:
    """Each column's cells on lines from all over the file, since the first have few individuals."""
    columns = [set[str]() for _ in range(width)]
    for offset in range(0, len(body), max(len(body) // _SCATTERED_LINES, 8 * width)):
        start = body.find(b"\n", offset) + 1
        cells = body[start : body.find(b"\n", start)].decode(errors="replace").split(sep)
        if start and len(cells) == width:
            for column, cell in zip(columns, cells, strict=True):
                column.add(cell.strip('" '))
    return columns


def _plainly_numbers(
    cells: list[str], scattered: set[str], mark: str, name: str, request: Request
) -> bool:
    content = "numbers" if name in request.value_cols else request.other_cols.get(name)
    if not cells or content == "levels":
        return False
    # Whole numbers, or a few distinct ones, may be labels whose zeros matter, as in 007 and 1.10.
    are_few = len(scattered.union(cells)) <= FEW_LEVELS
    may_be_labels = are_few or all(map(INTEGER.fullmatch, cells))
    if may_be_labels and content != "numbers":
        return False
    return all(map(PLAIN[mark].fullmatch, cells))


def _kind(cells: list[str], numeric: bool, name: str, request: Request) -> Kind:
    if numeric:
        return "integer" if all(map(INTEGER.fullmatch, cells)) else "float"
    if name in request.input_cols and cells and all(map(_NAIVE_ISO.fullmatch, cells)):
        return "timestamp"
    repeated = name in request.id_cols or len(set(cells)) < len(cells) / 2
    return "repeated text" if repeated else "text"


def _parse_with_pandas(
    body: bytes, sep: str, mark: str, numeric: list[int], columns: list[list[str]]
) -> pd.DataFrame | None:
    # pandas infers text faster than it obeys a dtype, and one date in a column ensures text.
    dated = [position for position, cells in enumerate(columns) if cells and _is_dated(cells[0])]
    text = [position for position in range(len(columns)) if position not in numeric + dated]
    try:
        frame = _read_csv(body, sep, mark, numeric, text)
        if any(frame[position].dtype.kind not in "if" for position in numeric):
            frame = _read_csv(body, sep, mark, [], text + numeric)
    except (ValueError, OverflowError):
        return None
    return frame


def _read_csv(
    body: bytes, sep: str, mark: str, numeric: list[int], text: list[int]
) -> pd.DataFrame:
    options: dict[str, Any] = {
        "dtype": dict.fromkeys(text, object),
        "na_values": dict.fromkeys(numeric, _COMMON_MISSING),
        **_EXACT_FLOATS,
    }
    return pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        header=None,
        decimal=mark if numeric else ".",
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        # In chunks, pandas can give one column two types, and overlook a row that is too long.
        low_memory=False,
        **options,
    )


def _is_complete(frame: pd.DataFrame, body: bytes, sep: str, width: int) -> bool:
    """pandas refuses long rows, but pads short ones and does not say where lines were joined."""
    if frame.shape != (_count(body, "\n") + 1, width):
        return False
    rows = frame
    for position in sorted(range(width), key=lambda i: is_text(frame.iloc[:, i])):
        rows = rows[_is_blank(rows[position])]
    if not rows.empty:
        return False
    if b'"' not in body and _count(body, sep) == len(frame) * (width - 1):
        return True
    if not _is_blank(frame[width - 1]).any():
        return True
    quoted = any(sep in "".join(_distinct_texts(frame[i])) for i in range(width))
    return not quoted and _count(body, sep) == len(frame) * (width - 1)


def _count(body: bytes, character: str) -> int:
    """Like bytes.count, but several times faster."""
    codes = np.frombuffer(body, np.uint8)
    blocks = (codes[start : start + _BLOCK_BYTES] for start in range(0, len(body), _BLOCK_BYTES))
    return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)


def _distinct_texts(column: pd.Series) -> list[str]:
    return column.dropna().unique().tolist() if is_text(column) else []


def _is_blank(column: pd.Series) -> np.ndarray:
    blanks = [text for text in _distinct_texts(column) if not clean(text)]
    return (column.isna() | column.isin(blanks) if blanks else column.isna()).to_numpy()
