"""The public reader."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._errors import DataError
from .columns import typed_frame
from .delimited import read_delimited
from .encoding import decode
from .parquet import read_parquet
from .request import Request
from .rows import data_rows
from .source import load
from .workbook import read_workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    id_col: str | None = "ID",
    input_col: str | Sequence[str] | None = None,
    output_col: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a long table from a CSV, TSV, xlsx or Parquet file.

    The encoding, the separator, the header's row and the spelling of numbers and dates are
    worked out from the file. Where it can be read in two ways, the error names the option that
    decides.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be compressed with gzip, bzip2, xz or zip.
    id_col : str or None, default "ID"
        The column of IDs, which stay text. It has to exist only if `output_col` is given.
    input_col : str or list of str, optional
        The columns of inputs: numbers, dates or durations.
    output_col : str, optional
        The column of outputs. Times such as ``1:02.35`` become seconds.
    encoding : str, optional
        The encoding of a text file without a byte-order mark, such as ``"cp1250"``.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as ``03/04/2020``.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1. By default, the first with the columns.

    Returns
    -------
    pandas.DataFrame
        Named columns are matched whatever their case or padding, and come back under the names
        given. Other columns are converted if they read cleanly, and are text otherwise. Rows with
        missing cells are kept. The index, ``line``, is each row's line in the file, counted
        from 1. A Parquet file keeps its own types and has a default index.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    DataError
        If the file is damaged or ambiguous, lacks a named column, or has a bad cell in one.

    Warns
    -----
    DataWarning
        If rows such as totals were left out, or something had to be guessed.

    Examples
    --------
    >>> read_table("races.csv", input_col="Date", output_col="Time")  # doctest: +SKIP
    """
    input_cols = [input_col] if isinstance(input_col, str | int) else input_col
    request = Request(
        id_col=id_col,
        input_cols=() if input_cols is None else tuple(input_cols),
        output_col=output_col,
        sep="\t" if sep in ("\\t", "tab") else sep,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
    )
    name = os.fspath(path)
    prefix = f"{name if name.isprintable() else repr(name)}: "
    try:
        frame = _read(Path(os.path.expanduser(name)), encoding, request)
    except DataError as error:
        raise DataError(f"{prefix}{error}") from error.__cause__
    request.issue_notes(prefix)
    return frame


def _read(path: Path, encoding: str | None, request: Request) -> pd.DataFrame:
    data, kind = load(path)
    if kind == "parquet":
        return read_parquet(data, request)
    if kind == "xlsx":
        grid = read_workbook(data, request)
    else:
        grid = read_delimited(decode(data, encoding), request)
    return typed_frame(data_rows(grid, request), request)
