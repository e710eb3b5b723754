"""Inputs of every kind (numbers, dates, durations) as positions along an axis, and back."""

from __future__ import annotations

from collections.abc import Container, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import DataError
from .._io.durations import format_clock
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Floats = NDArray[np.float64]

_SECONDS_IN = {"days": 86_400.0, "hours": 3_600.0, "minutes": 60.0, "seconds": 1.0}
_CLOCK_STEPS = [n * unit for unit in (1, 60) for n in (1, 2, 5, 10, 15, 30)] + [3600, 7200, 21_600]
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


def clocks_of(source: Any) -> tuple[Hashable, ...]:
    """The columns that a model, or the model of a forecast, was given as m:ss."""
    return getattr(getattr(source, "_schema", None), "clocks", ())


def columns_of(inputs: NDArray[Any]) -> list[NDArray[Any]]:
    """The columns of an array of shape (n,) or (n, d)."""
    return list(inputs.reshape(len(inputs), -1).T)


def set_up_curve_axes(
    ax: Axes, name: Hashable, inputs: Any, output_col: Hashable, clocks: Container[Hashable]
) -> Scale:
    """The input along x, and the output along y. `clocks` names those that came in as m:ss."""
    ax.set_ylabel(fitted(output_col, ax, "y"))
    if output_col in clocks:
        show_clock(ax.yaxis)
    return set_up_axis(ax.xaxis, name, inputs, name in clocks)


def show_clock(axis: Axis, unit: float = 1.0) -> None:
    """Ticks such as 1:30, at round times, on an axis that counts `unit` seconds."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    class ClockLocator(MaxNLocator):
        def tick_values(self, vmin: float, vmax: float) -> Any:
            low, high = sorted((vmin * unit, vmax * unit))
            step = next((step for step in _CLOCK_STEPS if high - low <= 7 * step), None)
            if step is None or high - low < 3:
                return np.asarray(super().tick_values(low, high)) / unit
            return np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step / unit

    def label(position: float, _: Any) -> str:
        ticks = np.asarray(axis.get_majorticklocs()) * unit
        exact = (n for n in range(6) if np.allclose(ticks, ticks.round(n), rtol=0, atol=1e-7))
        return format_clock(position * unit, next(exact, 6), hours=ticks.max() >= 3600)

    axis.set_major_locator(ClockLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(label))


def set_up_map_axes(ax: Axes, names: list[Hashable], columns: list[Any]) -> list[Scale]:
    """One input along each axis."""
    return list(map(set_up_axis, (ax.xaxis, ax.yaxis), names, columns))


def set_up_axis(axis: Axis, name: Hashable, values: Any, clock: bool = False) -> Scale:
    """Label an axis, and give it ticks that suit the values."""
    column, label = _typed(values), str(name)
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
        if clock:
            show_clock(axis, _SECONDS_IN[scale.unit])
        else:
            label += f" ({scale.unit})"
    axis.set_label_text(fitted(label, axis.axes, "x" if axis is axis.axes.xaxis else "y"))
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
