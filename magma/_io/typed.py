"""Files whose columns already have types: Parquet, Stata, SAS, SPSS and R."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, import_extra
from .header import name_columns
from .limits import check_bytes, check_cells
from .messages import listing, quote, reporting_damage
from .request import Request
from .rows import Grid
from .workbook import sheet_position

FORMATS = {
    "parquet": "Parquet",
    "dta": "Stata",
    "sav": "SPSS",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "rdata": "R",
}
_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def read_typed(data: bytes, kind: str, request: Request) -> Grid:
    with reporting_damage(FORMATS[kind]):
        if kind == "parquet":
            frame = _parquet(data)
        elif kind == "rdata":
            frame = _r_table(data, request)
        else:
            frame = _statistical(data, kind, request)
    names = name_columns(list(map(str, frame.columns)), request)
    return Grid(frame.reset_index(drop=True).set_axis(names, axis="columns"), typed=True)


def _parquet(data: bytes) -> pd.DataFrame:
    pyarrow = import_extra("pyarrow", "files", "Reading a Parquet file")
    parquet = import_extra("pyarrow.parquet", "files", "Reading a Parquet file")
    file = parquet.ParquetFile(pyarrow.BufferReader(data))
    sizes = file.metadata
    groups = map(sizes.row_group, range(sizes.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), len(data))
    check_cells(sizes.num_rows * sizes.num_columns, len(data))
    # As floats, which is how pandas would hold them beside a null, long IDs would merge.
    frame = file.read().to_pandas(integer_object_nulls=True)
    # pandas restores a saved index, which may well be the ID.
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
            exact = column.dropna().abs().max() < 2**53
            frame.isetitem(position, column.astype(np.float64) if exact else column)
    return frame


def _statistical(data: bytes, kind: str, request: Request) -> pd.DataFrame:
    pyreadstat = import_extra("pyreadstat", "files", f"Reading a {FORMATS[kind]} file")
    read = getattr(pyreadstat, f"read_{kind}")
    _, sizes = read(io.BytesIO(data), metadataonly=True, encoding=request.encoding)
    check_cells((sizes.number_rows or 0) * sizes.number_columns, len(data))
    frame, facts = read(io.BytesIO(data), dates_as_pandas_datetime=True, encoding=request.encoding)
    measured = {name.casefold() for name in request.value_cols}
    for name, labels in facts.variable_value_labels.items():
        codes = frame[name].dropna().unique()
        distinct = {labels[code] for code in codes if code in labels}
        # Labels for only some values, such as 99 for "refused", do not name groups.
        if request.output_col and name.casefold() not in measured and len(distinct) == len(codes):
            frame[name] = frame[name].map(labels)
    return frame


def _r_table(data: bytes, request: Request) -> pd.DataFrame:
    rdata = import_extra("rdata", "files", "Reading an R file")
    classes = {"Date": _r_dates, "POSIXct": _r_times, "difftime": _r_durations}
    with warnings.catch_warnings():
        # Of each class that it passes over, such as a tibble's on the way to its data.frame.
        warnings.filterwarnings("ignore", category=UserWarning)
        parsed = rdata.parser.parse_data(data)
        content = rdata.conversion.convert(parsed, rdata.conversion.DEFAULT_CLASS_MAP | classes)
    if isinstance(content, pd.DataFrame):
        return content
    objects = content.items() if isinstance(content, Mapping) else ()
    tables = {str(name): table for name, table in objects if isinstance(table, pd.DataFrame)}
    if not tables:
        raise DataError("this R file holds no data frame")
    names = list(tables)
    if request.sheet is not None:
        return tables[names[sheet_position(names, request.sheet)]]
    chosen = max(names, key=lambda name: len(set(request.names) & set(tables[name].columns)))
    if others := [name for name in names if name != chosen]:
        request.notes.append(
            f"only {quote(chosen)} was read, not {listing(others)}; "
            'to choose, pass sheet="NAME" (--sheet)'
        )
    return tables[chosen]


def _r_numbers(values: Any) -> Any:
    numbers = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a NaN that may signal.


def _r_dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_r_numbers(values), unit="D").array


def _r_times(values: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(_r_numbers(values), unit="s", utc=True).round("us")
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _r_durations(values: Any, attributes: Mapping[str, Any]) -> Any:
    unit: Any = _R_UNITS[attributes["units"][0]]
    return pd.to_timedelta(_r_numbers(values), unit=unit).array
