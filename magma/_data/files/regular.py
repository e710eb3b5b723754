"""The fast way to read delimited text: for files with one complete row on every line."""

import io
from typing import Any

import numpy as np
import pandas as pd

from magma._data.files.cells import clean
from magma._data.files.numbers import INTEGER, PLAIN, evident_marks
from magma._data.files.request import Request
from magma._data.files.rows import Grid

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
    """Read with pandas, or return None if any row needs a closer look.

    pandas converts the columns that are plainly numbers in `sample`, the first rows.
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
        set() if name == request.id_col else evident_marks(cells)
        for name, cells in zip(names, columns, strict=True)
    ]
    mark = request.decimal or ("," if sep != "," and {","} in marks else ".")
    certain = request.decimal is not None or sep == ","
    numeric = [
        position
        for position, (name, cells) in enumerate(zip(names, columns, strict=True))
        if name != request.id_col
        and mark != sep
        and (certain or marks[position] == {mark})
        and _plainly_numbers(cells, mark, name in request.value_cols)
    ]
    try:
        frame = _parse(body, sep, mark, len(names), numeric)
        if any(frame[position].dtype.kind not in "if" for position in numeric):
            numeric = []
            frame = _parse(body, sep, mark, len(names), numeric)
    except (ValueError, OverflowError):
        return None
    if not _is_complete(frame, body, sep, len(names)):
        return None
    frame.index = pd.RangeIndex(first_line, first_line + len(frame), name="line")
    return Grid(frame, sep, frozenset().union(*(marks[position] for position in numeric)))


def _plainly_numbers(cells: list[str], mark: str, named: bool) -> bool:
    # Whole numbers in a column without a role may be codes, whose leading zeros matter.
    if not cells or (not named and all(map(INTEGER.fullmatch, cells))):
        return False
    return all(map(PLAIN[mark].fullmatch, cells))


def _parse(body: bytes, sep: str, mark: str, width: int, numeric: list[int]) -> pd.DataFrame:
    options: dict[str, Any] = {
        "dtype": {position: str for position in range(width) if position not in numeric},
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
    if frame.shape != (body.count(b"\n") + 1, width):
        return False
    rows = frame[_is_blank(frame[width - 1])]
    if rows.empty:
        return True
    if body.count(sep.encode()) != len(frame) * (width - 1):
        return False
    if b'"' in body and any(sep in "".join(_distinct_texts(frame[i])) for i in range(width)):
        return False
    for position in range(width - 1):
        rows = rows[_is_blank(rows[position])]
    return rows.empty


def _distinct_texts(column: pd.Series) -> list[str]:
    return [] if column.dtype.kind in "if" else column.dropna().unique().tolist()


def _is_blank(column: pd.Series) -> np.ndarray:
    blanks = [text for text in _distinct_texts(column) if not clean(text)]
    return (column.isna() | column.isin(blanks) if blanks else column.isna()).to_numpy()
