"""Columns of numbers, dates or durations, as floats and back. Time is counted in days."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .._io.coding import NO_CODING, Coding
from .ragged import Floats

_DAY = np.timedelta64(86_400, "s")
_MOST_NANOSECONDS = 9e18
_KINDS = {"f": "numbers", "M": "dates", "m": "durations"}


class Column(NamedTuple):
    """float64, datetime64 or timedelta64 values; if there is a `zone`, the dates are in UTC."""

    values: NDArray[Any]
    zone: str | None = None
    clock: bool = False  # whether they were written as times, such as 1:02.35
    coding: Coding = NO_CODING  # what their text showed of how they are written


@dataclass(frozen=True)
class Axis:
    """How one input column maps to floats."""

    kind: str = "numbers"
    origin: str | None = None  # the date at which the count of days starts
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS.values() or (self.kind == "dates") != (self.origin is not None):
            raise ValueError(f"there is no such axis as {self}")

    @classmethod
    def of(cls, column: Column) -> Axis:
        kind = _KINDS[column.values.dtype.kind]
        if kind != "dates":
            return cls(kind)
        known = column.values[~np.isnat(column.values)]
        origin = known.min() if len(known) else np.datetime64(0, "s")
        return cls(kind, str(origin.astype("datetime64[s]")), column.zone)

    def encode(self, column: Column, name: Any) -> Floats:
        values, kind = column.values, _KINDS[column.values.dtype.kind]
        if kind != self.kind:
            if np.isnan(values).all():
                return np.full(len(values), np.nan)
            raise DataError(f"{name!r} holds {kind}, but the model was trained on {self.kind}")
        if kind == "numbers":
            return values
        if kind == "durations":
            return values / _DAY
        if column.zone is not None and self.zone is None:
            raise DataError(f"{name!r} has a time zone, but the training dates had none")
        if column.zone is None and self.zone is not None:
            values = self._from_local_time(values, name)
        return _days_since(np.datetime64(self.origin), values)

    def _from_local_time(self, values: NDArray[Any], name: Any) -> NDArray[Any]:
        import pandas as pd

        local = pd.DatetimeIndex(values).tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        unclear = np.flatnonzero(local.isna() & ~np.isnat(values))
        if len(unclear):
            raise DataError(
                f"{name!r} holds {values[unclear[0]]}, which a change of clocks makes unclear in "
                f"{self.zone}: give the dates with their time zone"
            )
        return local.tz_convert(None).to_numpy()

    def decode(self, x: Floats) -> Any:
        """A NumPy array, or a pandas index for dates with a time zone."""
        if self.kind == "numbers":
            return x
        # Whole days first, so that the fraction keeps all the digits that it has.
        days = np.floor(x)
        ticks = np.round((x - days) * 86_400e9)
        # Nanoseconds span only five centuries, so they are used only where they are known.
        fine = np.abs(x).max(initial=0) < 10 and (ticks % 1000).any()
        if fine and self.origin is not None:
            fine = "1700" < self.origin < "2260"
        fraction = ticks.astype("m8[ns]") if fine else np.round(ticks / 1000).astype("m8[us]")
        elapsed = days.astype(np.int64) * _DAY + fraction
        if self.kind == "durations":
            return elapsed
        dates = np.datetime64(self.origin) + elapsed
        if self.zone is None:
            return dates
        import pandas as pd

        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.zone)


def _days_since(origin: np.datetime64, dates: NDArray[Any]) -> Floats:
    """A difference in nanoseconds wraps round beyond 292 years, so those go by whole seconds."""
    if dates.dtype != "M8[ns]" or len(dates) == 0:
        return (dates - origin) / _DAY
    start = float(origin.astype("M8[s]").astype(np.int64)) * 1e9
    ticks = dates.view(np.int64)
    if max(abs(start), abs(ticks.min() - start), abs(ticks.max() - start)) < _MOST_NANOSECONDS:
        return (dates - origin) / _DAY
    seconds = dates.astype("M8[s]")
    days = (seconds - origin) / _DAY + (dates - seconds) / _DAY
    if abs(start) < _MOST_NANOSECONDS:  # A date must give the same number beside any others.
        is_near = np.abs(ticks - start) < _MOST_NANOSECONDS
        days[is_near] = (dates[is_near] - origin) / _DAY
    return days


def as_outputs(column: Column, name: Any) -> Floats:
    """A copy, with durations as seconds."""
    if column.values.dtype.kind == "M":
        raise DataError(f"the output column {name!r} holds dates, not numbers")
    seconds = column.values.dtype.kind == "m"
    return column.values / np.timedelta64(1, "s") if seconds else column.values.copy()


def as_column(
    values: Any, name: Any, is_output: bool = False, coding: Coding = NO_CODING
) -> Column:
    """Read a sequence, an array or a pandas series. Missing values become NaN or NaT."""
    dtype = getattr(values, "dtype", None)
    if isinstance(values, np.ma.MaskedArray):
        values = unmasked(values)
    if dtype is None or isinstance(dtype, np.dtype):
        try:
            array = np.asarray(values)
        except ValueError:
            raise DataError(f"{name!r} holds rows of different lengths") from None
        if array.ndim != 1:
            raise DataError(f"{name!r} must be one-dimensional, not of shape {array.shape}")
        if array.dtype.kind in "fiub":
            return Column(array.astype(np.float64, copy=False))
        if array.dtype.kind == "M":
            coarse = np.datetime_data(array.dtype)[0] in ("Y", "M", "W", "D", "h", "m", "generic")
            return Column(array.astype("M8[s]") if coarse else array)
        if array.dtype.kind == "m":
            if np.datetime_data(array.dtype)[0] in ("Y", "M"):
                raise DataError(f"{name!r} counts months or years, which have no fixed length")
            return Column(array)
    return _with_pandas(values, name, is_output, coding)


def unmasked(values: np.ma.MaskedArray) -> NDArray[Any]:
    """With None, NaN or NaT where it was masked."""
    data, mask = np.asarray(values), np.ma.getmaskarray(values)
    if not mask.any():
        return data
    data = data.copy() if data.dtype.kind in "fmM" else data.astype(object)
    data[mask] = None
    return data


def _with_pandas(values: Any, name: Any, is_output: bool, coding: Coding) -> Column:
    import pandas as pd

    from .._io.columns import holds_text, parse_column

    if getattr(getattr(values, "dtype", None), "kind", None) in ("S", "T"):
        values = values.astype(object)
    series: Any = pd.Series(values, name=str(name)).reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if holds_text(series):
        parsed, clock, shown = parse_column(series, is_output=is_output, coding=coding)
        return as_column(parsed, name)._replace(clock=clock, coding=shown)
    if series.dtype == object:  # whichever of None, NaN, NaT and NA stands for a gap
        series = series.mask(series.isna(), None)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "period":
        series = series.map(lambda period: period.start_time, na_action="ignore")
        kind = "datetime"
    if series.dtype.kind == "M" or kind in ("datetime", "datetime64", "date"):
        return _dates(series, name)
    if kind == "time":
        texts = series.map(datetime.time.isoformat, na_action="ignore")
        return _with_pandas(texts, name, is_output, NO_CODING)
    if series.dtype.kind == "m" or kind in ("timedelta", "timedelta64"):
        return Column(pd.to_timedelta(series.astype(object)).to_numpy())
    if series.dtype.kind in "fiub":
        return Column(series.to_numpy(dtype=np.float64, na_value=np.nan))
    numbers = np.full(len(series), np.nan)
    items = series.tolist()
    for row in np.flatnonzero(series.notna()):
        try:
            numbers[row] = float(items[row])
        except (TypeError, ValueError, OverflowError):
            raise DataError(
                f"{name!r} holds {items[row]!r:.60} in row {row}, which is not a number"
            ) from None
    return Column(numbers)


def _dates(series: Any, name: Any) -> Column:
    import pandas as pd

    if not isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.astype(object)
        zones = {getattr(item, "tzinfo", None) for item in series.dropna()}
        if None in zones and len(zones) > 1:
            raise DataError(f"{name!r} mixes dates with and without a time zone")
        series = pd.to_datetime(series, utc=len(zones) > 1)
    if series.dt.tz is None:
        return Column(series.to_numpy())
    return Column(series.dt.tz_convert(None).to_numpy(), _zone_name(series.dt.tz))


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name that pandas, polars and a saved model can all hold."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = zone.utcoffset(None)
    if name or not offset:
        return str(name or "UTC")
    return datetime.datetime(2000, 1, 1, tzinfo=datetime.timezone(offset)).isoformat()[19:25]
