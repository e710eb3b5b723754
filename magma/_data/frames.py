"""Columns out of any kind of table, and a table of the same kind back."""

from __future__ import annotations

import difflib
import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import DataError
from . import ids
from .axes import Column, as_column
from .ids import Ids
from .ragged import Ints

_NARWHALS_BACKENDS = ("polars", "pyarrow")
_FEW_ROWS = 200


def is_table(data: Any) -> bool:
    named = getattr(getattr(data, "dtype", None), "names", None)
    return bool(
        is_path(data)
        or isinstance(data, Mapping)
        or named
        or hasattr(type(data), "columns")
        or hasattr(type(data), "column_names")
    )


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


class Frame:
    """A mapping of names to arrays, a record array, or a pandas, polars or pyarrow frame."""

    def __init__(self, data: Any) -> None:
        pandas = sys.modules.get("pandas")
        self.backend, self._lines, self._narwhals = "pandas", None, False
        if pandas is not None and isinstance(data, pandas.DataFrame):
            self._lines = data.index if data.index.name == "line" else None
            self.names = data.columns.tolist()
        elif isinstance(data, Mapping):
            self.names = list(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.names = list(data.dtype.names)
        else:
            data = self._wrap(data)
            self.names = data.columns
        self._data = data

    def _wrap(self, data: Any) -> Any:
        import narwhals

        if type(data).__name__ == "RecordBatch":
            data = sys.modules["pyarrow"].table(data)
        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, narwhals.DataFrame):
            raise DataError(
                "a table must be a pandas, polars or pyarrow frame, a mapping of column names to "
                f"arrays, or a file's path, not {type(data).__name__}"
            )
        self._narwhals = True
        if str(frame.implementation) in _NARWHALS_BACKENDS:
            self.backend = str(frame.implementation)
        return frame

    def require(self, names: Sequence[Hashable]) -> None:
        for name in names:
            if self.names.count(name) > 1:
                raise DataError(f"the table has more than one column named {name!r}")
            if name not in self.names:
                folded = {str(known).strip().casefold(): known for known in self.names}
                close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
                hint = f" (did you mean {folded[close[0]]!r}?)" if close else ""
                listed = ", ".join(map(repr, self.names)) or "none"
                raise DataError(f"there is no column {name!r}{hint}; the columns are {listed}")

    def dtypes(self, names: Sequence[Hashable]) -> dict[Hashable, Any]:
        """Those types of polars or pyarrow columns that arrays lose, for `make_frame`."""
        if self.backend == "pandas":
            return {}
        return {name: self._data.schema[name] for name in names if name in self.names}

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        return f"row {row}" if self._lines is None else f"line {self._lines[row]}"

    def column(self, name: Hashable) -> Column:
        return read_values(self._values(name), name)

    def _values(self, name: Hashable) -> Any:
        # pandas takes longer to wrap three columns as series than we take to make one forecast.
        bare = getattr(type(self._data), "_get_column_array", None)
        return self._data[name] if bare is None else bare(self._data, self.names.index(name))

    def ids(self, name: Hashable) -> tuple[Ids, Ints]:
        """The distinct IDs, and each row's place among them; -1 where the ID is missing."""
        values = self._values(name)
        if not self._narwhals and _from_other_library(values):
            import narwhals

            return _narwhals_ids(narwhals.from_native(values, series_only=True), name)
        if self._narwhals:
            return _narwhals_ids(values, name)
        dtype = getattr(values, "dtype", None)
        if dtype is not None and not isinstance(dtype, np.dtype):
            if len(values) < _FEW_ROWS and dtype.kind == "O":
                return ids.encode(np.asarray(values, dtype=object), name)
            import pandas as pd

            # In the column's own storage, which makes no Python string for each row.
            codes, distinct = pd.factorize(values, sort=isinstance(dtype, pd.StringDtype))
            if isinstance(dtype, pd.StringDtype):
                return Ids(np.asarray(distinct, dtype=object)), codes
            known, places = ids.encode(np.asarray(distinct), name)
            return known, np.append(places, -1)[codes]
        if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
            raise DataError(f"column {name!r} must hold one ID for each row")
        array = ids.objects(values) if dtype is None else np.asarray(values)
        if array.ndim != 1:
            raise DataError(f"{name!r} must be one-dimensional, not of shape {array.shape}")
        return ids.encode(array, name)


def read_values(values: Any, name: Hashable) -> Column:
    """One column of inputs or outputs, from any library."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1:
        return Column(values)
    if not _from_other_library(values):
        return as_column(values, name)
    import narwhals

    series = narwhals.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, narwhals.Series):
        return as_column(values.to_pylist(), name)
    zone = getattr(series.dtype, "time_zone", None)
    if zone is not None:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return Column(utc.to_numpy(), zone)
    return as_column(series.to_numpy(), name)


def _from_other_library(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] in (*_NARWHALS_BACKENDS, "narwhals")


def _narwhals_ids(series: Any, name: Hashable) -> tuple[Ids, Ints]:
    import narwhals

    if series.dtype in (narwhals.Categorical, narwhals.Enum):
        native = series.to_native()
        if hasattr(native, "type"):  # pyarrow's dictionaries hold any kind of value
            series = narwhals.from_native(native.cast(native.type.value_type), series_only=True)
        else:
            series = series.cast(narwhals.String)
    present = ~series.is_null().to_numpy()
    series = series.drop_nulls()
    codes = np.full(len(present), -1)
    if series.dtype == narwhals.String and len(series) > _FEW_ROWS:
        distinct = series.unique().sort().to_list()
        places = series.replace_strict(distinct, range(len(distinct)), return_dtype=narwhals.Int64)
        known, codes[present] = Ids(ids.objects(distinct)), places.to_numpy()
    else:
        known, codes[present] = ids.encode(series.to_numpy(), name)
    return known, codes


def make_frame(
    columns: Mapping[Any, Any], backend: str, dtypes: Mapping[Hashable, Any] | None = None
) -> Any:
    """A frame of the given library, from NumPy arrays and pandas date indexes."""
    if backend == "pandas":
        import pandas as pd

        return pd.DataFrame(dict(columns))
    import narwhals

    library: Any = backend
    series = {}
    for name, values in columns.items():
        zone = getattr(values, "tz", None)
        array = np.asarray(values if zone is None else values.tz_convert(None))
        plain = array.tolist() if array.dtype == object else array
        column = narwhals.new_series(str(name), plain, backend=library)
        if zone is not None:
            target = as_column(values[:1], name).zone or "UTC"
            if backend == "polars" and target[0] in "+-":  # it has no fixed offsets
                target = "UTC"
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(target)
        dtype = (dtypes or {}).get(name)
        coded = dtype in (narwhals.Categorical, narwhals.Enum)
        if dtype is not None and not (coded and backend == "pyarrow"):
            column = column.cast(dtype)
        series[str(name)] = column
    return narwhals.from_dict(series, backend=library).to_native()
