"""Giving the pieces of one table the same types, without changing a value."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError


def with_types(frame: pd.DataFrame, dtypes: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Raises where a type cannot hold a value. Integers beside a gap become pandas' own."""
    for name, dtype in dtypes.items():
        if frame[name].dtype != dtype:
            frame = frame.copy(deep=False)
            frame[name] = _cast(frame[name], dtype)
    return frame


def _cast(column: pd.Series, dtype: Any) -> pd.Series:
    is_known = column.notna()
    if isinstance(dtype, np.dtype) and dtype.kind in "iub" and not is_known.all():
        dtype = pd.array(np.zeros(0, dtype)).dtype
    try:
        with np.errstate(invalid="ignore"):
            cast = column.astype(dtype)
            is_numeric = column.dtype.kind in "iufmM" and cast.dtype.kind in "iufmM"
            if not is_numeric or _are_equal(column[is_known], cast[is_known]):
                return cast
    except (ValueError, TypeError, OverflowError):
        pass
    raise DataError(
        f"{column.name!r} holds {column.dtype} values that would change as {dtype}, the type that "
        "it has elsewhere: store the column in one type throughout"
    )


def _are_equal(before: pd.Series, after: pd.Series) -> bool:
    """Both ways round, since a comparison would itself round a long integer to a float."""
    return bool((after == before).all() and (after.astype(before.dtype) == before).all())
