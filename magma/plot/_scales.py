"""Inputs of every kind (numbers, dates, durations) as positions along an axis, and back."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import DataError
from ._style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Floats = NDArray[np.float64]

_SECONDS_IN = {"days": 86_400.0, "hours": 3_600.0, "minutes": 60.0, "seconds": 1.0}
_KINDS = {"M": "dates", "m": "durations"}


@dataclass(frozen=True)
class Scale:
    """One input column on one axis. Dates lie at matplotlib's date numbers."""

    name: Hashable
    kind: str = "numbers"
    zone: Any = None
    unit: str = "seconds"  # of durations

    def positions(self, values: Any) -> Floats:
        column = _typed(values)
        if _kind(column) != self.kind:
            raise DataError(f"{self.name!r} holds {_kind(column)}, but the axis shows {self.kind}")
        if self.kind == "numbers":
            return column.to_numpy(dtype=np.float64)
        if self.kind == "durations":
            return column.to_numpy() / np.timedelta64(1, "s") / _SECONDS_IN[self.unit]
        if column.dt.tz is None and self.zone is not None:  # local time, as the models read it
            column = column.dt.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        if column.dt.tz is not None:
            column = column.dt.tz_convert(None)
        return (column.to_numpy().astype("M8[us]") - _epoch()) / np.timedelta64(1, "D")

    def values(self, positions: Floats) -> Any:
        if self.kind == "numbers":
            return positions
        if self.kind == "durations":
            return pd.to_timedelta(positions * _SECONDS_IN[self.unit], unit="s")
        dates = pd.DatetimeIndex(_epoch() + np.round(positions * 86_400e6).astype("m8[us]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def input_names(input_col: Any) -> list[Hashable]:
    """The one or two input columns that a picture can show."""
    several = not isinstance(input_col, str) and hasattr(input_col, "__len__")
    names = list(input_col) if several else [input_col]
    if len(names) > 2:
        raise ValueError(f"a picture can show one or two inputs, not the {len(names)} of {names}")
    return names


def columns_of(inputs: NDArray[Any]) -> list[NDArray[Any]]:
    """The columns of an array of shape (n,) or (n, d)."""
    return list(inputs.reshape(len(inputs), -1).T)


def set_up_curve_axes(ax: Axes, name: Hashable, inputs: Any, output_col: Hashable) -> Scale:
    """The input along x, and the output along y."""
    ax.set_ylabel(literal(output_col))
    return set_up_axis(ax.xaxis, name, inputs)


def set_up_map_axes(ax: Axes, names: list[Hashable], columns: list[Any]) -> list[Scale]:
    """One input along each axis."""
    return list(map(set_up_axis, (ax.xaxis, ax.yaxis), names, columns))


def set_up_axis(axis: Axis, name: Hashable, values: Any) -> Scale:
    """Label an axis, and give it ticks that suit the values."""
    column, label = _typed(values), literal(name)
    scale = Scale(name)
    if _kind(column) == "dates":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        zone = column.dt.tz
        scale = Scale(name, "dates", zone=zone)
        axis.axis_date(zone)
        locator = AutoDateLocator(tz=zone, minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        label += "" if zone is None else f" ({zone})"
    elif _kind(column) == "durations":
        # The axis remembers its unit, so that a second picture on it lines up with the first.
        if axis.get_units() not in list(_SECONDS_IN):
            axis.set_units(_readable_unit(column.abs().max().total_seconds()))
        scale = Scale(name, "durations", unit=axis.get_units())
        label += f" ({scale.unit})"
    axis.set_label_text(label)
    return scale


def _readable_unit(seconds: float) -> str:
    return next((unit for unit, size in _SECONDS_IN.items() if seconds >= 3 * size), "seconds")


def _typed(values: Any) -> Any:
    return pd.Series(values).infer_objects()


def _kind(column: Any) -> str:
    return _KINDS.get(column.dtype.kind, "numbers")


def _epoch() -> np.datetime64:
    from matplotlib.dates import get_epoch

    return np.datetime64(get_epoch(), "us")
