"""Columns out of any kind of table, and a table of the same kind back."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import DataError, warn
from .._io.categoricals import categories_of
from .._io.coding import NO_CODING, Coding
from .._io.libraries import as_narwhals
from .._io.marks import is_clock, is_marked, marked_codings, marked_texts, outcome_of_whole
from .._io.messages import WIDE_HINT
from . import foreign, ids
from .axes import Axis, Column, as_column, unmasked
from .ids import Ids
from .ragged import Ints

_FEW_ROWS = 200
_PATHS = (str, os.PathLike)
_TABLES = (
    "a table must be a pandas, polars or pyarrow frame, a mapping of column names to arrays, or a "
    "file's path"
)


def is_table(data: Any) -> bool:
    kind = type(data)
    if kind is not np.ndarray and (
        hasattr(kind, "columns")
        or hasattr(kind, "column_names")
        or isinstance(data, (*_PATHS, Mapping, Frame))
    ):
        return True
    return bool(getattr(getattr(data, "dtype", None), "names", None))


def is_path(data: Any) -> bool:
    return isinstance(data, _PATHS)


class Frame:
    """A mapping of names to arrays, a record array, or a pandas, polars or pyarrow frame.

    The named levels of a pandas index serve as columns too, but are not among the `names`.
    """

    def __init__(self, data: Any) -> None:
        pandas = sys.modules.get("pandas")
        self.backend, self.index = "pandas", None
        if pandas is not None and isinstance(data, pandas.Series) and any(data.index.names):
            data = data.to_frame()
        if pandas is not None and isinstance(data, pandas.DataFrame):
            self.index, self.names = data.index, _labels(data.columns)
        elif isinstance(data, Mapping):
            self.names = list(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.names = list(data.dtype.names)
        else:
            data = self._wrap(data)
            self.names = data.columns
        self._data = data
        self._codings: dict[Hashable, Coding] = {}
        self._replaced: dict[Hashable, Any] = {}

    def __contains__(self, name: Hashable) -> bool:
        if name in self.names:
            return True
        if name in self._replaced:
            return True
        return name is not None and self.index is not None and name in self.index.names

    @property
    def is_ours(self) -> bool:
        """Whether magma made this frame, and so has already issued the warnings about it."""
        return self.index is not None and is_marked(self._data)

    @property
    def outcome_of_whole(self) -> str | None:
        """If this is a fold or the past of a table, the kind of that whole table's outputs."""
        return None if self.index is None else outcome_of_whole(self._data)

    def marked_codings(self, names: Sequence[Hashable]) -> dict[Hashable, Coding]:
        """How these columns were written in the file that the frame was read from."""
        return {} if self.index is None else marked_codings(self._data, names)

    def marked_texts(self) -> dict[Hashable, list[str]]:
        """The texts that `read_table` converted, in the columns whose role it did not know."""
        return {} if self.index is None else marked_texts(self._data)

    def read_by(self, codings: Mapping[Hashable, Coding]) -> None:
        """Let these settle what a column's text leaves open, such as whether 1:30 is m:ss. Those
        that were given earlier come first."""
        for name, coding in codings.items():
            self._codings[name] = self._codings[name] | coding if name in self._codings else coding

    def replace(self, name: Hashable, values: Any) -> None:
        """Serve other values for a column. The user's table is not changed."""
        self._replaced[name] = values

    def is_clock(self, name: Hashable) -> bool:
        return self.index is not None and is_clock(self._data, name)

    def is_empty(self) -> bool:
        if self.index is not None:
            return len(self.index) == 0
        columns = map(self._values, self.names)
        return all(hasattr(column, "__len__") and len(column) == 0 for column in columns)

    def _wrap(self, data: Any) -> Any:
        frame = as_narwhals(data, _TABLES)
        if str(frame.implementation) in foreign.BACKENDS:
            self.backend = str(frame.implementation)
        return frame

    def require(self, names: Sequence[Hashable]) -> None:
        for name in names:
            if self.names.count(name) > 1:
                raise DataError(f"the table has more than one column named {name!r}")
            if name not in self:
                folded = {str(known).strip().casefold(): known for known in self.names}
                close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
                hint = f" (did you mean {folded[close[0]]!r}?)" if close else ""
                listed = ", ".join(map(repr, self.names)) or "none"
                absent = [other for other in names if other not in self]
                unused = [other for other in self.names if other not in names]
                if not close and len(absent) < len(names) and min(len(absent), len(unused)) > 1:
                    listed += f"; {WIDE_HINT}"
                raise DataError(f"there is no column {name!r}{hint}; the columns are {listed}")

    def dtypes(self, names: Sequence[Hashable]) -> dict[Hashable, Any]:
        """Those types of polars or pyarrow columns that arrays lose, for `make_frame`."""
        if self.backend == "pandas":
            return {}
        import narwhals.stable.v2 as nw

        dtypes = {name: self._data.schema[name] for name in names if name in self.names}
        plain = (nw.Categorical, nw.Enum) if self.backend == "polars" else ()
        return {
            name: dtype
            for name, dtype in dtypes.items()
            if dtype.is_numeric() or dtype in (nw.Date, nw.Datetime, *plain)
        }

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        lined = self.index is not None and self.index.name == "line"
        return f"line {self.index[row]}" if lined and self.index is not None else f"row {row}"

    def column(self, name: Hashable, is_output: bool = False) -> Column:
        return read_values(self._values(name), name, is_output, self._codings.get(name, NO_CODING))

    def axis(self, name: Hashable, column: Column) -> Axis:
        """For one of its columns of inputs, as it has been read."""
        return Axis.of(column)

    def length(self, name: Hashable) -> int:
        values = self._values(name)
        return 1 if np.isscalar(values) else len(values)

    def categories(self, name: Hashable) -> tuple[Any, ...] | None:
        """None unless the column is categorical. They are empty if they have no order."""
        table = None if self.backend == "pandas" else self._data.to_native()
        return categories_of(self._values(name), table, name)

    def may_hold_text(self, name: Hashable) -> bool:
        """A quick test, by the column's type alone."""
        dtype: Any = getattr(self._values(name), "dtype", None)
        if hasattr(dtype, "is_numeric"):
            return not dtype.is_numeric()
        return getattr(dtype, "kind", "O") in "OSTU"

    def copy_of(self, name: Hashable) -> Any:
        """A column as it is, but safe from later changes, for a frame of this library."""
        values = self._values(name)
        if self.backend != "pandas":
            return foreign.copy_of(values.to_native())
        return own_copy(values)

    def readable(self, names: Sequence[str], n_rows: int) -> dict[str, Any]:
        """Those of some unused columns that hold one plain value in each row, for pandas."""
        found = {}
        for name in names:
            with suppress(TypeError, ValueError, NotImplementedError):
                values = own_copy(self._values(name))
                if values.shape == (n_rows,) and isinstance(values[0], Hashable):
                    found[name] = values
        return found

    def series(self, name: Hashable) -> Any:
        """A column as a pandas series, which may share its values."""
        import pandas as pd

        values = self._values(name)
        if foreign.is_foreign(values):
            values = foreign.to_array(foreign.as_series(values))
        return pd.Series(getattr(values, "array", values), name=name, copy=False)

    def _values(self, name: Hashable) -> Any:
        if name in self._replaced:
            return self._replaced[name]
        if name not in self.names and self.index is not None:
            return _level(self.index, name)
        # pandas takes longer to wrap three columns as series than we take to make one forecast.
        bare = getattr(type(self._data), "_get_column_array", None)
        return self._data[name] if bare is None else bare(self._data, self.names.index(name))

    def ids(self, name: Hashable | list[Hashable]) -> tuple[Ids, Ints]:
        """The distinct IDs, and each row's place among them; -1 where the ID is missing."""
        if isinstance(name, list):
            parts = list(map(self.ids, name))
            if len({len(codes) for _, codes in parts}) > 1:
                raise DataError(f"the columns {name} have different numbers of rows")
            return ids.combine(parts)
        known, codes = _read_ids(self._values(name), name)
        if known.values.dtype.kind == "f" and len(known):
            _doubt_floats(known.values, name)
        return ids.cleaned(known, codes)


def _level(index: Any, name: Hashable) -> Any:
    if index.nlevels > 1:
        place = index.names.index(name)
        if index.codes[place].min(initial=0) < 0:  # Beside a gap, long integers would be rounded.
            return ids.objects([*index.levels[place], None])[index.codes[place]]
    level = index.get_level_values(name)
    return level.to_numpy() if isinstance(level.dtype, np.dtype) else level.array


def _labels(columns: Any) -> list[Any]:
    return _in_arrow(getattr(columns, "_data", None)) or columns.tolist()


def _in_arrow(texts: Any) -> list[Any] | None:
    """pandas takes several times longer to list the few texts that it keeps in pyarrow."""
    return texts.__arrow_array__().to_pylist() if hasattr(texts, "_pa_array") else None


def own_copy(values: Any) -> Any:
    """A copy of any one-dimensional column, which a pandas frame can hold and an array index."""
    if type(values) is np.ndarray:
        return values.copy()
    if type(values).__module__.startswith("pandas"):
        return getattr(values, "array", values).copy()
    if isinstance(values, np.ndarray):
        return np.array(values)
    import pandas as pd

    items = foreign.as_series(values).to_list() if foreign.is_foreign(values) else list(values)
    return pd.Series(ids.objects(items)).infer_objects().array


def read_values(
    values: Any, name: Hashable, is_output: bool = False, coding: Coding = NO_CODING
) -> Column:
    """One column of inputs or outputs, from any library. The role decides what 1:30 means."""
    if type(values) is np.ndarray:
        if values.dtype == np.float64 and values.ndim == 1:
            return Column(values)
    elif foreign.is_foreign(values):
        series = foreign.as_series(values)
        column = as_column(foreign.to_array(series), name, is_output, coding)
        zone = getattr(series.dtype, "time_zone", None)
        return column._replace(zone=zone) if zone else column
    return as_column(values, name, is_output, coding)


def _read_ids(values: Any, name: Hashable) -> tuple[Ids, Ints]:
    if type(values) is np.ndarray and values.ndim == 1:
        return ids.encode(values, name)
    if foreign.is_foreign(values):
        return _foreign_ids(foreign.as_series(values), name)
    dtype = getattr(values, "dtype", None)
    if dtype is not None and not isinstance(dtype, np.dtype):
        # Beside a gap, NumPy would make floats of a categorical's integers.
        few = len(values) < _FEW_ROWS and dtype.kind == "O"
        if few and not (dtype.name == "category" and values.isna().any()):
            return ids.encode(ids.objects(_in_arrow(values) or np.asarray(values, object)), name)
        import pandas as pd

        if isinstance(dtype, pd.StringDtype):
            return _text_ids(getattr(values, "array", values))
        codes, distinct = pd.factorize(values)
        known, places = ids.encode(np.asarray(distinct), name)
        return known, np.append(places, -1)[codes]
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        raise DataError(f"column {name!r} must hold one ID for each row")
    if isinstance(values, np.ma.MaskedArray):
        values = unmasked(values)
    array = ids.objects(values) if dtype is None else np.asarray(values)
    if array.ndim != 1:
        raise DataError(f"{name!r} must be one-dimensional, not of shape {array.shape}")
    return ids.encode(array, name)


def _text_ids(texts: Any) -> tuple[Ids, Ints]:
    """In the column's own storage, which makes no Python string for each row."""
    import pandas as pd

    def run_starts(values: Any) -> Ints:
        changes = pd.array(values[1:] != values[:-1], dtype="boolean").to_numpy(bool, na_value=True)
        return np.flatnonzero(np.append(True, changes))

    # Tables mostly come grouped, and then only the first row of each run needs looking up.
    if len(run_starts(texts[:_FEW_ROWS])) < _FEW_ROWS / 3:
        starts = run_starts(texts)
        codes, distinct = pd.factorize(texts.take(starts), sort=True)
        codes = codes.repeat(np.diff(starts, append=len(texts)))
    else:
        codes, distinct = pd.factorize(texts, sort=True)
    return Ids(np.asarray(distinct, dtype=object)), codes


def _foreign_ids(series: Any, name: Hashable) -> tuple[Ids, Ints]:
    import narwhals.stable.v2 as nw

    # Nulls go first, since they would make floats of integers.
    present = np.ones(len(series), dtype=bool)
    if series.null_count():
        present, series = ~series.is_null().to_numpy(), series.drop_nulls()
    codes = np.full(len(present), -1)
    if series.dtype == nw.String and len(series) > _FEW_ROWS:
        distinct = series.unique().sort().to_list()
        places = series.replace_strict(distinct, range(len(distinct)), return_dtype=nw.Int64)
        known, codes[present] = Ids(ids.objects(distinct)), places.to_numpy()
    else:
        known, codes[present] = ids.encode(foreign.to_array(series), name)
    if zone := getattr(series.dtype, "time_zone", None):
        import pandas as pd

        known = Ids(ids.objects(pd.DatetimeIndex(known.values, tz="UTC").tz_convert(zone)))
    return known, codes


def _doubt_floats(ascending: ids.Values, name: Hashable) -> None:
    largest = max(ascending[0], ascending[-1], key=abs)
    if 2 ** (np.finfo(ascending.dtype).nmant + 1) < abs(float(largest)) < np.inf:
        warn(
            f"{name!r} holds floats as large as {largest:.3g}, which have lost their last digits, "
            "so individuals may have merged; store IDs as integers or as text"
        )


def make_frame(
    columns: Mapping[Any, Any], backend: str, dtypes: Mapping[Hashable, Any] | None = None
) -> Any:
    """A frame of the given library, from its own columns, NumPy arrays and pandas date indexes."""
    if backend == "pandas":
        import pandas as pd

        return pd.DataFrame(dict(columns))
    made = {}
    for name, values in columns.items():
        if not foreign.is_foreign(values):
            series, dtype = _new_series(str(name), values, backend), (dtypes or {}).get(name)
            values = (series if dtype is None else series.cast(dtype)).to_native()
        made[str(name)] = values
    library = importlib.import_module(backend)
    return library.DataFrame(made) if backend == "polars" else library.table(made)


def _new_series(name: str, values: Any, library: Any) -> Any:
    import narwhals.stable.v2 as nw

    if values.dtype == object and len(values) and getattr(values[0], "tzinfo", None):
        import pandas as pd

        values = pd.to_datetime(values, utc=True).tz_convert(values[0].tzinfo)
    if getattr(values, "tz", None) is None:
        items = values.tolist() if values.dtype == object else values
        if values.dtype == object and items and isinstance(items[0], tuple):  # from a struct
            items = [{f"field_{i}": part for i, part in enumerate(item)} for item in items]
        elif values.dtype in ("M8[s]", "m8[s]") and library == "polars":  # it has no seconds
            items = values.astype(f"{values.dtype.kind}8[ms]")
        return nw.new_series(name, items, backend=library)
    zone = as_column(values[:1], name).zone or "UTC"
    if library == "polars" and zone[0] in "+-":  # it has no fixed offsets
        zone = "UTC"
    utc = _new_series(name, np.asarray(values.tz_convert(None)), library)
    return utc.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
