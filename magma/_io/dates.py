"""Dates and timestamps. Each is rewritten in ISO 8601, which pandas then reads."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import DataError
from .cells import AmbiguityError, Cells

_ORDER_HINT = 'pass date_order="dmy" or "mdy" (--date-order)'
_ISO_SHAPE = re.compile(r"0000-00-00(?:[T ]00(?::00(?::00(?:\.0{1,9})?)?)?(Z|[+-]00:00)?)?")
_TIME = re.compile(
    r"(?:t|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?: ?([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)?(?:([+-])(\d\d?)(?::?(\d\d))?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/年]|\. ?)(\d\d?)(?:[-/月]|\. ?)(\d\d?)[日.]?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/m](\d\d)")
_QUARTER = re.compile(r"(?P<year>\d{4})[ -]?q([1-4])|q([1-4])[ /-](?P<last>\d{4})")
_SHORT_MONTH = re.compile(r"([a-z]{3,9})[-/'’](\d\d)")  # Excel's mmm-yy
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?"
_NAMED_MONTH = [
    re.compile(rf"{_DAY}\.?[ /-]?{_MONTH},?[ /-]?(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_MONTH}[ /-]{_DAY}(?:, ?|[ /-])(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})[ /-]{_MONTH}[ /-]{_DAY}"),
    re.compile(rf"{_MONTH},?[ /-](?P<year>\d{{4}})(?P<day>)"),
]
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CENTURY_PIVOT = 69  # As in POSIX: 69 is 1969, and 68 is 2068.


@dataclass(frozen=True)
class _Written:
    """A date's three fields as written, their order if the form fixes it, and an ISO time."""

    fields: tuple[str, str, str]
    order: str | None
    time: str
    offset: str
    dotted: bool = False
    short: bool = False  # Jan-20, whose number could also be a day

    def day(self, order: str) -> datetime.date | None:
        field = dict(zip(self.order or order, self.fields, strict=True))
        year = int(field["y"])
        if len(field["y"]) <= 2:
            year += 1900 if year >= _CENTURY_PIVOT else 2000
        try:
            return datetime.date(year, int(field["m"]), int(field["d"]))
        except ValueError:
            return None


def is_date(text: str) -> bool:
    return _split(text) is not None


def iso_dates(cells: Cells) -> pd.Index | None:
    """Convert at once a column that is ISO 8601 throughout."""
    shapes = [_ISO_SHAPE.fullmatch(shape) for shape in cells.shapes - {"", "NA"}]
    zones = {shape[1] for shape in shapes if shape}
    if not all(shapes) or not zones or (None in zones and len(zones) > 1):
        return None
    offsets = set()
    if None not in zones:
        offsets = {"+00:00" if text[-1] == "Z" else text[-6:] for text in cells.texts if text[2:]}
    return _from_iso(cells, cells.texts, offsets, len(cells.shapes & {"", "NA"}))


def evident_order(cells: Cells) -> str | None:
    """Whether the day or the month comes first, if some date is valid in only one order."""
    if not any(re.search(r"(?<![0/.-])00?([-/.]) ?00?\1", shape) for shape in cells.shapes):
        return None
    return _evident_order(filter(None, map(_split, cells.present.values())))


def _evident_order(dates: Iterable[_Written]) -> str | None:
    for date in dates:
        if date.order is None:
            valid = [order for order in ("dmy", "mdy") if date.day(order)]
            if len(valid) == 1:
                return valid[0]
    return None


def parse_dates(
    cells: Cells, order: str | None, usual_order: str | None, notes: list[str]
) -> pd.Index:
    """One timestamp for each distinct text. `usual_order` serves unless a date rules it out."""
    dates: dict[int, _Written] = {}
    for position, text in cells.present.items():
        if written := _split(text):
            dates[position] = written
    if unread := [position for position in cells.present if position not in dates]:
        raise cells.refusal(unread, "a date, as others there are")
    _doubt_years(cells, dates, notes)
    offsets = {date.offset for date in dates.values()}
    if "" in offsets and len(offsets) > 1:
        naive = next(position for position, date in dates.items() if not date.offset)
        zoned = next(position for position, date in dates.items() if date.offset)
        raise DataError(
            f"{cells.describe(naive)} has no time zone, but {cells.describe(zoned)} has one; "
            "give every time an offset, or none"
        )
    if not order and usual_order and all(date.day(usual_order) for date in dates.values()):
        order = usual_order
    order = order or _decide_order(cells, dates, notes)
    texts = [""] * len(cells.texts)
    for position, date in dates.items():
        day = date.day(order)
        if day is None:
            reading = "" if date.order else f' in the order "{order}" (date_order, --date-order)'
            raise DataError(f"{cells.describe(position)} is not a valid date{reading}")
        texts[position] = f"{day.isoformat()}T{date.time}{date.offset}"
    return _from_iso(cells, texts, offsets - {""}, len(texts) - len(dates))


def _doubt_years(cells: Cells, dates: dict[int, _Written], notes: list[str]) -> None:
    """Jan-20 is a month, unless the column would lie closer together as days of one year."""
    short = {i: tuple(map(int, date.fields[:2])) for i, date in dates.items() if date.short}
    if not short or not all(1 <= number <= 31 for number, _ in short.values()):
        return
    numbers, months = np.array(list(short.values())).T
    # Days of a winter wrap round the year.
    n_days = min(np.ptp(31 * ((months + shift) % 12) + numbers) for shift in (5, 11))
    if n_days < np.ptp(12 * numbers + months) / 2 or (np.ptp(numbers) > 12 and len(short) < 40):
        notes.append(
            f"{cells.describe(min(short))} was read as a month and its year; if the number is a "
            "day, write the dates with their years"
        )


def month_number(word: str) -> int | None:
    names = enumerate(_MONTHS, start=1)
    return next((month for month, name in names if word[2:] and name.startswith(word)), None)


def _from_iso(cells: Cells, texts: list[str], offsets: set[str], n_missing: int) -> pd.Index:
    values = pd.to_datetime(
        np.array(texts, dtype=object),
        format="ISO8601",
        utc=bool(offsets),
        errors="coerce",
        cache=False,
    )
    unread = np.flatnonzero(values.isna())
    if len(unread) > n_missing:
        position = next(int(i) for i in unread if i in cells.present)
        raise DataError(f"{cells.describe(position)} is not a valid date, or is out of range")
    if len(offsets) == 1:
        return values.tz_convert(datetime.datetime.strptime(min(offsets), "%z").tzinfo)
    return values


def _decide_order(cells: Cells, dates: dict[int, _Written], notes: list[str]) -> str:
    open_dates = {position: date for position, date in dates.items() if date.order is None}
    order = _evident_order(open_dates.values())
    if order is None:
        order = "dmy"
        for position, date in open_dates.items():
            # No locale writes the month first with points.
            if date.day("dmy") != date.day("mdy") and not date.dotted:
                raise AmbiguityError(
                    f"{cells.describe(position)} could have the day or the month first; "
                    + _ORDER_HINT
                )
    if open_dates and all(date.day("ymd") and date.day(order) for date in open_dates.values()):
        position, date = next(iter(open_dates.items()))
        notes.append(
            f"{cells.describe(position)} was read as {date.day(order)}; "
            'if the year comes first, pass date_order="ymd" (--date-order)'
        )
    return order


def _split(text: str) -> _Written | None:
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    time, offset = "00:00:00", ""
    if clock := _TIME.search(text):
        text = text[: clock.start()]
        hours, minutes, seconds, fraction, half, utc, sign, *shift = clock.groups("")
        hour = int(hours)
        if half:
            if not 1 <= hour <= 12:
                return None
            hour = hour % 12 + (12 if half == "p" else 0)
        time = f"{hour:02}:{minutes}:{seconds or '00'}" + (fraction and f".{fraction}")
        if sign or utc:
            offset = f"{sign or '+'}{shift[0]:0>2}:{shift[1]:0>2}"

    if match := _YEAR_FIRST.fullmatch(text):
        return _Written((match[1], match[2], match[3]), "ymd", time, offset)
    if match := _YEAR_MONTH.fullmatch(text):
        return _Written((match[1], match[2], "1"), "ymd", time, offset)
    if match := _YEAR_LAST.fullmatch(text):
        dotted = match[2] == "." and len(match[4]) == 4
        return _Written((match[1], match[3], match[4]), None, time, offset, dotted)
    if match := _QUARTER.fullmatch(text):
        first_month = 3 * int(match[2] or match[3]) - 2
        return _Written(
            (match["year"] or match["last"], str(first_month), "1"), "ymd", time, offset
        )
    if (match := _SHORT_MONTH.fullmatch(text)) and (month := month_number(match[1])):
        return _Written((match[2], str(month), "1"), "ymd", time, offset, short=True)
    for form in _NAMED_MONTH:
        if (match := form.fullmatch(text)) and (month := month_number(match["month"])):
            return _Written((match["year"], str(month), match["day"] or "1"), "ymd", time, offset)
    return None
