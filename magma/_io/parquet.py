"""A Parquet file, whose columns already have types."""

import pandas as pd

from .._errors import import_extra
from .header import name_columns
from .messages import reporting_damage
from .request import Request


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    pyarrow = import_extra("pyarrow", "files", "Reading a Parquet file")
    with reporting_damage("Parquet"):
        frame = pd.read_parquet(pyarrow.BufferReader(data), engine="pyarrow")
        # pandas restores a saved index, which may well be the ID.
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return frame.set_axis(name_columns(list(map(str, frame.columns)), request), axis="columns")
