"""Stata, SAS and SPSS files, through pyreadstat.

Their dates and times are numbers with a display format. pyreadstat knows only some of the formats,
wraps a duration at 24 hours, and fails on any date beyond the year 9999. So we convert the numbers.
"""

import io
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import import_extra
from .limits import check_cells
from .request import Request
from .rows import Grid
from .stored import DAY, Stored, coding_of, durations, stored_grid


class _Time(NamedTuple):
    """What the numbers count, under the display formats that match a pattern."""

    pattern: str
    origin: str | None  # None for a duration
    seconds: float = 0
    months: int = 0  # for a unit that has no fixed length


_WIDTH = r"\d*\.?\d*"
_SPSS = [
    _Time(rf"[DM]?TIME{_WIDTH}", None, seconds=1),
    _Time(rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", "1582-10-14", seconds=1),
]
_SAS = [
    _Time(rf"(TIME|TIMEAMPM|TOD|HOUR|HHMM|MMSS|NLTIME|(IS|E|B)8601TM){_WIDTH}", None, seconds=1),
    _Time(
        rf"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTMONYY|DTWKDATX|NLDATM|(IS|E|B)8601D[TNZ]){_WIDTH}",
        "1960-01-01",
        seconds=1,
    ),
    _Time(
        r"((DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|DATE|MONYY|YYMON|JULIAN|NLDATE"
        rf"|(WEEK|WORD)DAT[EX]|(IS|E|B)8601DA){_WIDTH}",
        "1960-01-01",
        seconds=DAY,
    ),
]
_STATA = [
    _Time(r"%-?t[cC](H[Hh]|h[Hh]|MM|mm|SS|ss|[AaPp][Mm]|[:._!s ])+", None, seconds=1e-3),
    _Time(r"%-?t[cC].*", "1960-01-01", seconds=1e-3),
    _Time(r"%-?t?d.*", "1960-01-01", seconds=DAY),
    _Time(r"%-?tm.*", "1960-01", months=1),
    _Time(r"%-?tq.*", "1960-01", months=3),
    _Time(r"%-?th.*", "1960-01", months=6),
]
_TIMES = {"sav": _SPSS, "sas7bdat": _SAS, "xport": _SAS, "dta": _STATA}


def read_statistical(data: bytes, kind: str, title: str, request: Request) -> Grid:
    pyreadstat = import_extra("pyreadstat", "files", f"Reading a {title} file")
    read = partial(
        getattr(pyreadstat, f"read_{kind}"),
        encoding=request.encoding,
        disable_datetime_conversion=True,
    )
    # Only SPSS declares ordinary values as missing, and pyreadstat lists them only on request.
    options = {"user_missing": True} if kind == "sav" else {}
    _, facts = read(io.BytesIO(data), metadataonly=True, **options)
    check_cells((facts.number_rows or 0) * facts.number_columns, len(data))
    labels = facts.column_names

    def read_columns(positions: Sequence[int]) -> list[Stored]:
        wanted = [labels[position] for position in positions]
        frame, _ = read(io.BytesIO(data), usecols=None if wanted == labels else wanted)
        return [_stored(frame[label], facts, kind) for label in wanted]

    return stored_grid(list(map(str, labels)), read_columns, request)


def _stored(values: pd.Series, facts: Any, kind: str) -> Stored:
    label = values.name
    if facts.readstat_variable_types[label] != "string":
        if values.dtype == object:  # pyreadstat holds integers so, if one is missing.
            values = values.astype(np.float64)
        form = facts.original_variable_types[label] or ""
        for time in _TIMES[kind]:
            if re.fullmatch(time.pattern, form if kind == "dta" else form.upper()):
                return _as_time(values, time)
    missing = [(each["lo"], each["hi"]) for each in facts.missing_ranges.get(label, ())]
    return Stored(values, coding_of(facts.variable_value_labels.get(label, {}), missing))


def _as_time(counts: pd.Series, time: _Time) -> Stored:
    if time.origin is None:
        elapsed = pd.Series(durations(counts, time.seconds))
        # Stata has no durations, and shows a moment's time of day in the same format.
        if time.seconds == 1 or not (elapsed.abs() > pd.Timedelta(days=365)).any():
            return Stored(elapsed, is_clock=True)
        time = time._replace(origin="1960-01-01")
    if time.months:
        durations(counts, 31 * DAY * time.months)  # This checks their range.
        months = (np.floor(counts.to_numpy(np.float64)) * time.months).astype("m8[M]")
        return Stored(pd.Series((np.datetime64(time.origin) + months).astype("M8[us]")))
    return Stored(pd.Series(np.datetime64(time.origin) + durations(counts, time.seconds)))
