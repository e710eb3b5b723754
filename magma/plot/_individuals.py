"""Finding one individual's rows in a forecast or a table."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import DataError, Forecast
from .._data.design import Design, design_of
from .._data.frames import Frame, is_path
from .._data.ids import encode, objects
from .._data.ragged import Ints
from .._data.schema import Schema
from ._outcomes import tidied

Rows = NDArray[np.intp]


class Individual(NamedTuple):
    id: Hashable | None  # None in a forecast without IDs
    forecast: Forecast
    title: str


def choose(forecast: Forecast, id: Hashable | None) -> Individual:
    """The individual with that ID, or else the first, with a title that says so."""
    if not isinstance(forecast, Forecast):
        raise TypeError(f"expected a Forecast, as predict returns, not {type(forecast).__name__}")
    first = forecast.ids[0]
    if first is None:
        if id is not None:
            raise DataError(f"the forecast has no IDs, so it holds no individual {id!r}")
        return Individual(None, forecast, "")
    own = forecast.select(first if id is None else id)
    title = name_of(forecast.id_col, own.ids[0])
    if id is None and len(own) < len(forecast):
        title += f" (the first of {len(pd.unique(forecast.ids)):,} individuals)"
    return Individual(own.ids[0], own, title)


def name_of(id_col: Any, id: Any) -> str:
    pairs = zip(id_col, id, strict=True) if isinstance(id_col, list) else [(id_col, id)]
    return ", ".join(f"{column} {part}" for column, part in pairs)


def observations(table: Any, forecast: Forecast, individual: Individual) -> pd.DataFrame | None:
    """The individual's rows in any table, or all rows if it has no ID; None if there are none."""
    if table is None or (not is_path(table) and Frame(table).is_empty()):
        return None
    columns = Schema.named(forecast.id_col, forecast.input_col, forecast.output_col)
    wanted = None if individual.id is None else encode(objects([individual.id]))[0]
    design = design_of(forecast)
    outputs_only = Design(outcome="any", labels=design.labels)
    columns = replace(columns, design=outputs_only, codings=forecast._schema.codings)
    frame = columns.open_given(table, wanted)
    tidy = tidied(frame, columns, design)[0]
    return tidy if individual.id is None else rows_of(tidy, forecast.id_col, individual.id)


def owners_of(table: pd.DataFrame, id_col: Any) -> tuple[Ints, Any]:
    """Each row's place among a tidy table's IDs, and those IDs."""
    known, codes = Frame(table).ids(id_col)
    return codes, objects(known.values)


def rows_of(table: pd.DataFrame, id_col: Any, id: Hashable) -> pd.DataFrame | None:
    known, codes = Frame(table).ids(id_col)
    rows = np.flatnonzero(codes == known.find(encode(objects([id]))[0].values)[0])
    return table.iloc[rows] if len(rows) else None
