"""The frames of polars and pyarrow, behind one interface. This does not import pandas."""

import sys
from typing import Any

from .._errors import DataError


def as_narwhals(frame: Any, rule: str = "expected a pandas, polars or pyarrow frame") -> Any:
    """A lazy frame is collected. `rule` starts the error for anything that is no frame."""
    import narwhals.stable.v2 as nw

    if type(frame).__name__ == "RecordBatch":
        frame = sys.modules["pyarrow"].table(frame)
    table: Any = nw.from_native(frame, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        return table.collect()
    if not isinstance(table, nw.DataFrame):
        raise DataError(f"{rule}, not {type(frame).__name__}")
    return table
