"""Write a frame in the format that a file's suffix names."""

import bz2
import datetime
import gzip
import io
import lzma
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._errors import DataError, import_extra, printable
from .atomic import atomic_path
from .formulas import protect
from .libraries import as_narwhals
from .marks import index_keys
from .messages import quote
from .source import PARQUET_SUFFIXES
from .xlsx import escaped

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
_UNWRITABLE = (
    ".xls",
    ".xlsb",
    ".xlsm",
    ".ods",
    ".zst",
    ".dta",
    ".sav",
    ".sas7bdat",
    ".xpt",
    ".rds",
    ".rda",
)
_SHEET_ROWS = 1_048_576
_CELL_LENGTH = 32_767
_FIRST_SHEET_YEAR = 1900


def write_table(frame: Any, target: str | os.PathLike[str] | IO[str]) -> None:
    """Write a table as CSV, TSV, xlsx or Parquet.

    A file is replaced only once it is complete, and text such as ``=1+1`` is kept from running as
    a formula.

    Parameters
    ----------
    frame : pandas, polars or pyarrow frame
        A pandas index is left out, except for the IDs or inputs that a forecast holds in it.
    target : str, path-like or text stream
        The suffix chooses the format: ``.tsv``, ``.xlsx``, ``.parquet``, and otherwise CSV. Add
        ``.gz``, ``.bz2``, ``.xz`` or ``.zip`` to compress. A stream gets plain CSV.

    Returns
    -------
    None

    Raises
    ------
    DataError
        If the format cannot hold the table.

    Examples
    --------
    >>> import pandas as pd
    >>> import magma
    >>> magma.write_table(pd.DataFrame({"ID": ["007"], "mean": [62.35]}), "forecast.csv")
    >>> magma.read_table("forecast.csv").to_dict("list")
    {'ID': ['007'], 'mean': [62.35]}
    """
    if not isinstance(target, str | os.PathLike):
        table = as_pandas(frame)
        if getattr(target, "isatty", bool)():
            table = with_texts(table, printable)
        table.to_csv(target, index=False, lineterminator="\n")
        return
    path = Path(target)
    content = Path(path.stem) if path.suffix.lower() in _COMPRESSED else path
    suffix = content.suffix.lower()
    try:
        if suffix in _UNWRITABLE:
            raise DataError(f"cannot write {suffix} files; use .csv, .tsv, .xlsx or .parquet")
        with atomic_path(path) as temporary, _open(temporary, path, content.name) as file:
            if suffix == ".xlsx":
                _write_workbook(as_pandas(frame), file)
            elif suffix in PARQUET_SUFFIXES:
                _write_parquet(frame, file)
            else:
                sep = "\t" if suffix in (".tsv", ".tab") else ","
                table = with_texts(as_pandas(frame), _protected)
                table.to_csv(file, sep=sep, index=False, lineterminator="\n", mode="wb")
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


@contextmanager
def _open(temporary: Path, target: Path, member: str) -> Iterator[Any]:
    """Compress here, since pandas would record the temporary name inside the archive."""
    suffix = target.suffix.lower()
    with ExitStack() as stack:
        file = stack.enter_context(temporary.open("wb"))
        if suffix == ".gz":
            yield stack.enter_context(gzip.GzipFile(member, "wb", 6, file, mtime=0))
        elif suffix == ".bz2":
            yield stack.enter_context(bz2.open(file, "wb"))
        elif suffix == ".xz":
            yield stack.enter_context(lzma.open(file, "wb"))
        elif suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            yield stack.enter_context(archive.open(member, "w", force_zip64=True))
        else:
            yield file


def as_pandas(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        keys = [name for name in index_keys(frame) if name not in frame.columns]
        return frame.reset_index(keys) if keys else frame
    # Column by column, for polars would need pyarrow, and integers beside a null become floats.
    columns = {}
    for series in as_narwhals(frame).iter_columns():
        plain = series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count())
        if plain and str(series.dtype) not in ("Int128", "UInt128"):
            columns[series.name] = pd.Series(series.to_numpy())
        else:
            dtype = None if series.dtype.is_temporal() else object
            columns[series.name] = pd.Series(series.to_list(), dtype=dtype)
    return pd.DataFrame(columns)


def with_texts(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """A copy with each text changed, the names included."""

    def change_cell(cell: Any) -> Any:
        return change(cell) if isinstance(cell, str) else cell

    changed = frame.rename(columns=change_cell)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU":
            changed.isetitem(position, np.frompyfunc(change_cell, 1, 1)(column.to_numpy(object)))
    return changed


def _protected(text: str) -> str:
    # The CSV writer may leave a lone carriage return unquoted, which would start a new row.
    return protect(text.replace("\r", "\n"))


def _write_parquet(frame: Any, file: IO[bytes]) -> None:
    pyarrow = import_extra("pyarrow", "files", "Writing a Parquet file")
    content = io.BytesIO()
    try:
        if isinstance(frame, pd.DataFrame):
            as_pandas(frame).to_parquet(content, engine="pyarrow", index=False)
        else:
            as_narwhals(frame).write_parquet(content)
    except (pyarrow.ArrowException, ValueError, OverflowError) as error:
        raise DataError(f"cannot be written as Parquet ({' '.join(str(error).split())})") from error
    file.write(content.getvalue())


def _write_workbook(frame: pd.DataFrame, file: IO[bytes]) -> None:
    openpyxl = import_extra("openpyxl", "files", "Writing an xlsx file")
    if len(frame) >= _SHEET_ROWS:
        raise DataError(f"{len(frame):,} rows do not fit on a sheet; use .csv or .parquet")
    table = [tuple(frame.columns), *frame.itertuples(index=False, name=None)]
    rows = [[_sheet_value(value) for value in row] for row in table]
    # Checked first, because openpyxl leaves its own temporary file behind if it fails midway.
    for text in {value for row in rows for value in row if isinstance(value, str)}:
        if len(text) > _CELL_LENGTH or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise DataError(f"an xlsx cell cannot hold {quote(text)}; use .csv or .parquet")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def text_cell(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, escaped(text))
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(file)


def _sheet_value(value: Any) -> Any:
    """What a sheet cannot hold exactly becomes text: zones, early dates, long whole numbers."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, datetime.date):
        native = value.year >= _FIRST_SHEET_YEAR and getattr(value, "tzinfo", None) is None
        return value if native else value.isoformat()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, int):
        return value if abs(value) < 10**15 else str(value)
    return value if isinstance(value, datetime.timedelta) else str(value)
