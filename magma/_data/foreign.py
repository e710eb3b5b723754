"""Columns of polars and pyarrow, of any type, as NumPy arrays that mean the same."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ids import objects

BACKENDS = ("polars", "pyarrow")


def is_foreign(values: Any) -> bool:
    """Whether these are theirs, or are pyarrow's under a pandas cover."""
    if type(values).__module__.partition(".")[0] in (*BACKENDS, "narwhals"):
        return True
    return type(getattr(values, "dtype", None)).__name__ == "ArrowDtype"


def as_series(values: Any) -> Any:
    """A narwhals series of the values themselves, however they are stored."""
    import narwhals.stable.v2 as nw

    native = values.to_native() if hasattr(values, "to_native") else values
    if not _is_polars(native):
        plain = _decoded(native)
    elif type(native.dtype).__name__ in ("Categorical", "Enum"):
        plain = native.cast(str)
    else:
        plain = native
    unchanged = plain is native and isinstance(values, nw.Series)
    return values if unchanged else nw.from_native(plain, series_only=True)


def _is_polars(native: Any) -> bool:
    return type(native).__module__.startswith("polars")


def _decoded(array: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(array, pa.Array | pa.ChunkedArray):
        array = pa.array(array)
    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    if pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        chunks = array.chunks or [pa.array([], array.type)]
        parts = [
            _decoded(chunk.dictionary).combine_chunks().take(chunk.indices) for chunk in chunks
        ]
        return pa.chunked_array(parts)
    views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return array.cast(views[str(array.type)]) if str(array.type) in views else array


def to_array(series: Any) -> NDArray[Any]:
    """Numbers, dates in UTC and durations, with NaN or NaT for a null; others as objects."""
    import narwhals.stable.v2 as nw

    dtype = series.dtype
    if getattr(dtype, "time_zone", None):
        return series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    numeric = dtype.is_float() or (dtype.is_integer() and "128" not in str(dtype))
    if numeric or dtype in (nw.Datetime, nw.Date, nw.Duration, nw.String):
        return series.to_numpy()
    items = series.to_list()
    return objects([tuple(item.values()) if isinstance(item, dict) else item for item in items])


def copy_of(native: Any) -> Any:
    if _is_polars(native):
        return native.clone()  # polars copies on writing
    # A pyarrow table cannot change, but the arrays that it was made from can.
    pa = sys.modules["pyarrow"]
    return pa.chunked_array([pa.concat_arrays([chunk]) for chunk in native.chunks], native.type)


def take(native: Any, rows: NDArray[np.int64]) -> Any:
    if _is_polars(native):
        return native.gather(rows)
    try:
        return native.take(rows)
    except NotImplementedError:  # for views and runs
        return _decoded(native).take(rows)
