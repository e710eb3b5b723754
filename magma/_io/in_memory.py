"""A frame in memory as a grid, so that `read_table` takes it as it takes a typed file."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._errors import DataError
from .categoricals import categories_of
from .libraries import as_narwhals
from .request import Request
from .rows import Grid
from .stored import Stored, stored_grid
from .write import as_pandas


def frame_grid(table: Any, request: Request) -> Grid:
    frame = _as_frame(table)
    if frame.columns.nlevels > 1:
        raise DataError(
            "the frame's columns have several levels: choose one series, as in frame['weight']"
        )
    frame = _with_index_as_columns(frame, request)

    def read_columns(positions: Sequence[int]) -> list[Stored]:
        return [Stored(frame.iloc[:, position].copy()) for position in positions]

    grid = stored_grid(list(map(str, frame.columns)), read_columns, request)
    return Grid(grid.frame.rename(columns={"": "Unnamed: 0"}), typed=True)


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        try:
            return pd.DataFrame(dict(table))
        except ValueError as error:
            raise DataError(f"the mapping is not a table: {error}") from None
    foreign = as_narwhals(table)
    frame = as_pandas(foreign.to_native())
    for name in frame.columns:
        order = categories_of(foreign[name], foreign.to_native(), name)
        if order is not None:
            frame[name] = pd.Categorical(frame[name], order or None)
        else:
            frame[name] = frame[name].infer_objects()
    return frame


def _with_index_as_columns(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """An index without a name is a wide table's blank corner, unless it only numbers the rows."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.set_axis(frame.columns.astype(object), axis="columns")
    if levels:
        return frame.reset_index(levels)
    is_unnamed = frame.index.names == [None]
    if request.wide and is_unnamed and frame.index.dtype.kind not in "iu":
        return frame.reset_index(names="")
    return frame
