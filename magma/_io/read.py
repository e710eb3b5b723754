"""The public reader."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import DataError
from . import typed, workbook
from .columns import typed_frame
from .delimited import read_delimited
from .encoding import decode
from .in_memory import frame_grid
from .request import Request
from .rows import Grid, data_rows
from .selection import Selection
from .source import load
from .wide import lengthen


def read_table(
    path: Any,
    *,
    id_col: str | Sequence[str] | None = "ID",
    input_col: str | Sequence[str] | None = None,
    output_col: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    wide: str | None = None,
    missing: Any = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a text file, a workbook, or a Parquet, Stata, SAS, SPSS or R file.

    The encoding, the separator, the header's row and the spelling of numbers and dates are
    worked out from the file. Where it can be read in two ways, the error names the option that
    decides.

    Parameters
    ----------
    path : str, path-like or frame
        A local file, which may be compressed with gzip, bzip2, xz or zip. A pandas, polars or
        pyarrow frame, such as a wide one, is read as a Parquet file is.
    id_col : str, list of str or None, default "ID"
        The columns of IDs, which stay text. They have to exist only if `output_col` is given.
    input_col : str or list of str, optional
        The columns of inputs: numbers, dates, durations, or labels such as ``Week 4``.
    output_col : str, optional
        The column of outputs. Times such as ``1:02.35`` become seconds.
    encoding : str, optional
        The encoding of a text file without a byte-order mark, such as ``"cp1250"``.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as ``03/04/2020``. With it, ``20231231`` is a date too.
    sheet : str or int, optional
        A workbook's sheet, or an R file's data frame, by name or counted from 1. By default, the
        first with the columns.
    wide : {"rows", "columns"}, optional
        Make a wide table long. With ``"rows"``, each row is an individual, and the inputs are
        headers such as ``2019`` or ``wk4``. With ``"columns"``, each column beside the inputs is
        one. The new columns take the names given, or else ``ID`` or ``Input``, and ``Output``.
    missing : value, list or dict, optional
        Codes for a missing value, such as ``["DQ", -99]``. A dict gives each column its own.
    where : dict, str or list of str, optional
        The rows to keep: ``{"Event": "50 Free"}``, ``{"Site": [1, 2]}``, ``"EVID=0"`` or
        ``["Sex=F", "ID!=Mean"]``. Values are only compared, and never evaluated.

    Returns
    -------
    pandas.DataFrame
        Named columns are matched whatever their case or padding, and come back under the names
        given. Other columns are converted if they read cleanly, and are text otherwise. Rows with
        missing cells are kept. The index, ``line``, is each row's line in the file, counted
        from 1. Parquet and statistical files keep their own types, and count rows from 0.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    DataError
        If the file is damaged or ambiguous, lacks a named column, or has a bad cell in one.

    Warns
    -----
    DataWarning
        If rows such as totals were left out, something had to be guessed, or a value is in doubt.

    Examples
    --------
    >>> from pathlib import Path
    >>> import magma
    >>> _ = Path("races.csv").write_text("ID,2019,2020\\nAnn,1:02.35,DQ\\nBo,59.8,58.9\\n")
    >>> table = magma.read_table("races.csv", wide="rows", missing="DQ")
    >>> table.dropna().to_dict("list")
    {'ID': ['Ann', 'Bo', 'Bo'], 'Input': [2019, 2019, 2020], 'Output': [62.35, 59.8, 58.9]}
    """
    request = Request(
        id_cols=_names(id_col),
        input_cols=_names(input_col),
        output_col=output_col,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        wide=wide,
    )
    return read_requested(path, request, where, missing)


def read_requested(
    source: Any, request: Request, where: Any = None, missing: Any = None
) -> pd.DataFrame:
    selection = Selection.of(where, missing)
    prefix = ""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        prefix = f"{name if name.isprintable() else repr(name)}: "
        source = Path(os.path.expanduser(name))
    try:
        grid = _read_grid(source, request.as_written())
        if request.wide:
            grid, request = lengthen(grid, request)
        frame = typed_frame(selection.apply(grid, request), request)
    except DataError as error:
        raise DataError(f"{prefix}{error}") from error.__cause__
    except MemoryError:
        raise DataError(f"{prefix}the table does not fit in memory") from None
    request.issue_notes(prefix)
    return frame


def _names(names: Any) -> tuple[Any, ...]:
    return () if names is None else (names,) if isinstance(names, str | int) else tuple(names)


def _read_grid(source: Any, request: Request) -> Grid:
    if not isinstance(source, Path):
        return frame_grid(source, request)
    data, kind = load(source)
    if kind in typed.FORMATS:
        return typed.read_typed(data, kind, request)
    if kind in workbook.FORMATS:
        return data_rows(workbook.read_workbook(data, kind, request), request)
    return data_rows(read_delimited(decode(data, request.encoding), request), request)
