"""Durations and times of day: 1:02.35, 1:02:03, 3 days, PT90S."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import Cells
from .numbers import is_number

_AMOUNT = r"\d{1,18}(?:[.,]\d{1,18})?"
_CLOCK = re.compile(
    r"(?:(?P<days>[+-]?\d{1,9}) ?(?:days?|d),? )?(?P<sign>[+-]?)(?P<first>\d{1,9})"
    r":(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d{1,18}))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ISO = re.compile(
    rf"p(?=.*\d)(?:({_AMOUNT})w)?(?:({_AMOUNT})d)?"
    rf"(?:t(?:({_AMOUNT})h)?(?:({_AMOUNT})m)?(?:({_AMOUNT})s)?)?"
)
_ISO_SECONDS = 604800, 86400, 3600, 60, 1
# "1,500 s" is left unread: the comma could be either mark.
_PART = re.compile(r"(\d{1,18}(?:\.\d{1,18}|,\d{1,2})?) ?([a-zμ]+),? ?")
_UNIT_SECONDS = {
    unit: Decimal(seconds)
    for units, seconds in {
        "w wk wks week weeks": "604800",
        "d day days": "86400",
        "h hr hrs hour hours": "3600",
        "m min mins minute minutes": "60",
        "s sec secs second seconds": "1",
        "ms millisecond milliseconds": "1e-3",
        "us μs microsecond microseconds": "1e-6",
        "ns nanosecond nanoseconds": "1e-9",
    }.items()
    for unit in units.split()
}
_CALENDAR = re.compile(r"([+-]?\d+)\s*(?:(mo|months?)|y|years?)", re.IGNORECASE)
_PAIR = re.compile(r"[+-]?\d+:\d\d")
_NANOSECOND_LIMIT = 2**63


def to_seconds(text: str, *, pair_is_hours: bool = True) -> Decimal | None:
    """Read a duration exactly. `pair_is_hours` says whether 1:30 is h:mm or m:ss."""
    text = text.lower()
    clock = _CLOCK.fullmatch(text)
    if clock:
        return _clock_seconds(clock, pair_is_hours)
    sign = -1 if text.startswith("-") else 1
    text = text[1:] if text.startswith(("+", "-")) else text
    iso = _ISO.fullmatch(text)
    if iso:
        amounts = zip(iso.groups("0"), _ISO_SECONDS, strict=True)
        return sign * sum((_decimal(amount) * unit for amount, unit in amounts), Decimal())
    if not _PART.match(text) or _PART.sub("", text):
        return None
    parts = _PART.findall(text)
    units = [unit for _, unit in parts]
    if units == ["m"] or not all(unit in _UNIT_SECONDS for unit in units):  # 5 m may be metres.
        return None
    return sign * sum((_decimal(amount) * _UNIT_SECONDS[unit] for amount, unit in parts), Decimal())


def format_clock(seconds: float, decimals: int, *, hours: bool = False) -> str:
    """m:ss, or h:mm:ss from an hour on."""
    if not abs(seconds) < 1e15:
        return str(seconds)
    ticks = round(abs(seconds) * 10**decimals)
    whole, fraction = divmod(ticks, 10**decimals)
    h, m, s = whole // 3600, whole // 60 % 60, whole % 60
    text = f"{h}:{m:02}:{s:02}" if h or hours else f"{m}:{s:02}"
    sign = "-" if seconds < 0 < ticks else ""
    return f"{sign}{text}.{fraction:0{decimals}}" if decimals else sign + text


def _decimal(amount: str) -> Decimal:
    return Decimal(amount.replace(",", "."))


def _clock_seconds(clock: re.Match[str], pair_is_hours: bool) -> Decimal | None:
    first, second = int(clock["first"]), int(clock["second"])
    if clock["half"]:
        if not 1 <= first <= 12:
            return None
        first = first % 12 + (12 if clock["half"] == "p" else 0)
    if clock["third"]:
        whole = first * 3600 + second * 60 + int(clock["third"])
    elif not clock["fraction"] and (pair_is_hours or clock["half"] or clock["days"]):
        whole = first * 3600 + second * 60
    else:
        whole = first * 60 + second
    seconds = Decimal(f"{clock['sign']}{whole}.{clock['fraction'] or 0}")
    return int(clock["days"] or 0) * 86400 + seconds


def is_clock_text(cells: Cells) -> bool:
    return any(re.fullmatch(r"\s*-?0+(:00){1,2}([.,]0+)?\s*", shape) for shape in cells.shapes)


def calendar_months(text: str) -> int | None:
    """The months in a length such as 6mo or 1y, which has no fixed number of days."""
    found = _CALENDAR.fullmatch(text)
    if found is None:
        return None
    return int(found[1]) * (1 if found[2] else 12)


def has_two_readings(cells: Cells) -> bool:
    """Whether it takes the column's role to say if 1:30 is h:mm or m:ss."""
    return not is_stopwatch(cells) and any(_PAIR.fullmatch(s.strip()) for s in cells.shapes)


def is_stopwatch(cells: Cells) -> bool:
    """Whether a time such as 1:02.35 shows that the column counts minutes and seconds."""
    return any(re.fullmatch(r"0+:00[.,]0+", shape.strip()) for shape in cells.shapes)


def clock_outputs(cells: Cells, notes: list[str]) -> dict[int, float]:
    """The seconds of the outputs that are written as times. A result of 1:30 is m:ss."""
    # Beside a plain number, 5 min could be in any unit.
    with_units = not any(map(is_number, cells.present.values()))
    timed = (
        (position, to_seconds(text, pair_is_hours=False))
        for position, text in cells.present.items()
        if with_units or ":" in text or text.lstrip("-").startswith("P")
    )
    found = {position: float(seconds) for position, seconds in timed if seconds is not None}
    long = [i for i in found if cells.present[i].count(":") == 2 and "d" not in cells.present[i]]
    if len(long) > 1 and not any(found[position] % 60 for position in long):
        notes.append(
            f"{cells.describe(long[0])} was read as {found[long[0]]:,.0f} s, but no time there has "
            "any seconds: a spreadsheet takes 23:10 for hours and minutes. If m:ss was meant, "
            "enter such times as 0:23:10, or as text"
        )
    return found


def parse_durations(cells: Cells, stopwatch: bool, notes: list[str]) -> pd.Index:
    """One duration for each distinct text. An input of 1:30 is h:mm, unless on a `stopwatch`."""
    unread = []
    values = np.full(len(cells.texts), np.timedelta64("NaT", "ns"))
    for position, text in cells.present.items():
        bare = stopwatch and re.fullmatch(_AMOUNT, text)
        seconds = _decimal(text) if bare else to_seconds(text, pair_is_hours=not stopwatch)
        if seconds is None:
            unread.append(position)
            continue
        nanoseconds = round(seconds * 10**9)
        if abs(nanoseconds) >= _NANOSECOND_LIMIT:
            raise DataError(f"{cells.describe(position)} is over the limit of 292 years")
        values[position] = np.timedelta64(nanoseconds, "ns")
    if unread:
        raise cells.refusal(unread, "a duration, as others there are")
    if not stopwatch and any(text.count(":") == 2 for text in cells.present.values()):
        pair = next((i for i, text in cells.present.items() if _PAIR.fullmatch(text)), None)
        if pair is not None:
            notes.append(f"{cells.describe(pair)} was read as hours and minutes, not as m:ss")
    return pd.TimedeltaIndex(values)
