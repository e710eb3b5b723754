"""The inputs that a flag such as ``--at`` spells out: a range, a list or one value."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal, DecimalException
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._io.coding import NO_CODING, Coding
from .._io.columns import parse_inputs
from .._io.durations import calendar_months

_Reader = Callable[[list[str]], pd.Series]

_MOST_INPUTS = 1_000_000
_EXAMPLES = {
    "numbers": "0:10:0.5",
    "dates": "2024-01-01:2024-06-01:7d",
    "durations": "0h:12h:30min",
}
# Times of day have colons too, so a range is split at the colon that a date follows.
_BEFORE_DATE = re.compile(r":(?=\s*(?:\d{4}[-/.]|\d\d?[-/.]\d\d?[-/.]|\d\d?[- ][A-Za-z]{3}))")


def kind_of(inputs: Any) -> str:
    """Whether a column holds "numbers", "dates" or "durations"."""
    return {"M": "dates", "m": "durations"}.get(pd.Series(list(inputs)).dtype.kind, "numbers")


def parse_targets(
    text: str,
    kind: str,
    date_order: str | None = None,
    flag: str = "--at",
    coding: Coding = NO_CODING,
) -> pd.Series:
    """Read START:STOP:STEP, or values between commas, as inputs of a kind. `coding` says how the
    training inputs were written."""
    read = partial(parse_inputs, name="input", date_order=date_order, coding=coding)
    try:
        parts = _split_range(text, kind)
        if parts is None:
            return _values(text.split(","), kind, read)
        return _number_range(*parts) if kind == "numbers" else _time_range(parts, kind, read)
    except (ValueError, OverflowError) as error:
        no_file = "is not a file, and " if flag == "--at" else ""
        raise DataError(
            f"{flag} {text!r} {no_file}cannot be read as {kind} such as {_EXAMPLES[kind]}: {error}"
        ) from None


def _split_range(text: str, kind: str) -> list[str] | None:
    ends, _, step = text.rpartition(":")
    if kind == "numbers":
        parts = text.split(":")
    elif kind == "dates":
        parts = [*_BEFORE_DATE.split(ends), step] if _BEFORE_DATE.search(text) else [text]
    elif ends and re.search("[a-z]", step, re.IGNORECASE) and "," not in text:
        pieces = ends.split(":")
        middle = len(pieces) // 2
        parts = [":".join(pieces[:middle]), ":".join(pieces[middle:]), step]
    else:
        return None
    if len(parts) == 1:
        return None
    if len(parts) != 3 or not all(parts):
        raise ValueError("a range is START:STOP:STEP")
    return [part.strip() for part in parts]


def _values(texts: list[str], kind: str, read: _Reader) -> pd.Series:
    values = read(texts)
    if values.isna().any():
        raise ValueError("a value is missing")
    if (found := kind_of(values[:1])) != kind:
        raise ValueError(f"it has {found} where {kind} are needed")
    return values.reset_index(drop=True)


def _number_range(*parts: str) -> pd.Series:
    """In decimal arithmetic, so that 0:1:0.1 has 0.3 and ends at 1."""
    try:
        start, stop, step = map(Decimal, parts)
        if not all(value.is_finite() for value in (start, stop, step)):
            raise ValueError("START, STOP and STEP must be finite")
        count = _count(stop - start, step)
    except DecimalException:
        raise ValueError("START, STOP and STEP must be numbers") from None
    return pd.Series([float(start + index * step) for index in range(count)])


def _time_range(parts: list[str], kind: str, read: _Reader) -> pd.Series:
    start, stop = _values(parts[:2], kind, read)
    months = calendar_months(parts[2])
    if kind == "dates" and months is not None:
        count = _count(12 * (stop.year - start.year) + stop.month - start.month, months)
        # Each from the start, so that a short February does not shorten the months after it.
        dates = pd.Series([start + pd.DateOffset(months=months * k) for k in range(count)])
        return dates[dates <= stop if months > 0 else dates >= stop]
    step = _values(parts[2:], "durations", read)[0]
    return start + pd.Series(np.arange(_count(stop - start, step)) * step.to_timedelta64())


def _count(span: Any, step: Any) -> int:
    if not step:
        raise ValueError("STEP must not be zero")
    if span / step < 0:
        raise ValueError("STEP leads away from STOP")
    if span / step > _MOST_INPUTS:
        raise ValueError(f"that is more than {_MOST_INPUTS:,} steps, so take a longer STEP")
    return int(span // step) + 1
