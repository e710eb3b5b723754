"""Values that can be read, but may not be what was meant.

Each check gives the place of the first such value, and a remark that ends with the cure. All are
cheap on a large column that is clean.
"""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .messages import quote
from .text import fold, is_missing, shapes_of

Numbers = NDArray[Any]

COMPACT_DATES = {
    "ymd": {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"},
    "dmy": {7: "%d%m%Y", 8: "%d%m%Y"},
    "mdy": {7: "%m%d%Y", 8: "%m%d%Y"},
}
_CODE = re.compile(r"-?(9+[789]|8{2,}|7{2,}|6{3,}|9)(\.9+)?|-1|0|-?3276[78]")
# Columns that mark the rows which are not observations. The first four are NONMEM's.
_FLAG = re.compile(r"c|evid|mdv|amt|blq|bloq|(is.?)?(excluded?|omit|ignored?|outlier|invalid)")
_SAMPLE_SIZE = 2048
_JOINS = re.compile(r"(?<=\w)[ _.,'’-]+(?=\w)")
_COMMENT = re.compile(r"\s*(#+|//+|/\*+|--+|%+|;+|\*+|!) ?\w")
_NAMES = ("na", "nan", "nat", "nil", "none")  # of places, people and groups too


class Doubt(NamedTuple):
    place: int
    remark: str


def is_flag(name: str) -> bool:
    return bool(_FLAG.fullmatch(fold(name)))


def doubt_outputs(y: Numbers, inputs: Numbers) -> Doubt | None:
    doubt = _missing_code(y, 0)
    # Many curves start from zero.
    if doubt and y[doubt.place] == 0 and len(np.unique(inputs[y == 0])) < 2:
        return None
    return doubt


def doubt_inputs(x: Numbers) -> Doubt | None:
    if order := compact_date_order(x, list(COMPACT_DATES)):
        return Doubt(
            int(np.isfinite(x).argmax()),
            f'was read as a number; if it is a date, pass date_order="{order}" to read_table '
            f"(--date-order {order})",
        )
    return _missing_code(x, 99)


def doubt_covariate(values: Numbers) -> Doubt | None:
    """A small code such as 0, −1 or 9 is often a dose or a score, so it must also be rare."""
    for least in 10, 1, 0:
        doubt = _missing_code(values, least)
        if doubt and (least == 10 or np.mean(values == values[doubt.place]) < 0.1):
            return doubt
    return None


def doubt_level_numbers(levels: Numbers) -> Doubt | None:
    """Among the distinct numbers that name categories, one such as −99 or 999."""
    # Each level stands for many rows, which is evidence enough however few the levels are.
    rows = np.tile(levels, 8)
    doubt = _missing_code(rows, 9)
    # The doses 0, 1, 3 and 9 are no sign of a code, where the sites 1, 2, 3 and 9 are.
    if doubt and levels[doubt.place] == 9 and (np.diff(np.sort(levels)[:-1]) != 1).any():
        return None
    return doubt


def _missing_code(values: Numbers, least: float) -> Doubt | None:
    """A value such as −99 or 999 at one end, and far from the rest or alone in its sign."""
    if len(values) < 3:
        return None
    if len(values) > 4 * _SAMPLE_SIZE and not _missing_code(_sample(values), least):
        return None  # More values could only widen the range of the rest.
    codes, rest = list[Any](), values
    for end in np.fmin, np.fmax:
        while len(rest) and len(codes) < 4:
            extreme = end.reduce(rest)
            if abs(extreme) < least or not _CODE.fullmatch(str(extreme).removesuffix(".0")):
                break
            if codes and abs(extreme) < 10:
                break
            codes.append(extreme)
            rest = rest[rest != extreme]
    if not codes or (n_rest := np.count_nonzero(rest == rest)) < 2:
        return None
    low, high = float(np.fmin.reduce(rest)), float(np.fmax.reduce(rest))
    for code in codes:
        far = low < high and max(low - code, code - high) > high - low
        enough = n_rest >= (2 if code < -10 else 3 if code > 10 else 8)
        if enough and (far or code <= -9 < 0 <= low):
            text = f"{code:.10g}"
            return Doubt(
                int((values == code).argmax()),
                f"may be a code for a missing value, as the others lie from {low:g} to {high:g}; "
                f"if so, pass missing=[{text}] to read_table (--missing {text})",
            )
    return None


def _sample(values: Numbers) -> Numbers:
    """Evenly spaced values, and last the least and the greatest."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.append(values[:: len(values) // _SAMPLE_SIZE + 1], ends)


def compact_date_order(x: Numbers, orders: Sequence[str]) -> str | None:
    """The first order in which the numbers are all dates, such as 20231231."""
    sample = x[:: len(x) // 64 + 1]
    sample = sample[np.isfinite(sample)]
    if not len(sample) or sample.min() < 190_001 or (sample % 1).any():
        return None
    texts = {str(int(number)) for number in sample}
    return next((order for order in orders if all(compact_date(t, order) for t in texts)), None)


def compact_date(digits: str, order: str) -> datetime.datetime | None:
    form = COMPACT_DATES[order].get(len(digits), "")
    digits = digits.zfill(8) if len(digits) == 7 else digits
    try:
        date = datetime.datetime.strptime(digits, form)
    except ValueError:
        return None
    return date if 1900 <= date.year <= 2100 and date.strftime(form) == digits else None


def magnitude_gap(values: Numbers, least_ratio: float) -> tuple[float, float] | None:
    """The widest empty stretch among values that are never negative, if it is that wide."""
    if not len(values):
        return None
    sample = _sample(values)
    if not 0 <= float(sample[-2]) * least_ratio <= sample[-1] < np.inf:
        return None
    sample = np.unique(sample[sample > 0])
    if len(sample) < 2:
        return None
    widest = np.diff(np.log(sample)).argmax()
    below, above = map(float, sample[widest : widest + 2])
    if above < least_ratio * below:
        return None
    between = values[(below < values) & (values < above)]
    edges = np.unique(np.append(between, [below, above]))
    widest = np.diff(np.log(edges)).argmax()
    below, above = map(float, edges[widest : widest + 2])
    return (below, above) if above >= least_ratio * below else None


def doubt_magnitudes(
    values: Numbers, gap: tuple[float, float], *, forms_differ: bool
) -> Doubt | None:
    """Values beyond a gap that is wider than the range of the majority."""
    below, above = gap
    small, large = (values > 0) & (values <= below), values >= above
    odd, usual = (small, large) if small.sum() < large.sum() else (large, small)
    low, high = float(values[usual].min()), float(values[usual].max())
    # Sound values may come as near to zero as they like, so small ones need a wider gap.
    spread = high / low * (high / low if odd is small else 1)
    if not forms_differ and (len(np.unique(values[usual])) < 3 or above / below <= spread):
        return None
    place = int(odd.argmax())
    return Doubt(
        place,
        f"was read as {values[place]:g}, far from the {usual.sum():,} values from {low:g} to "
        f"{high:g}; write the column in one form and unit, or leave such cells out with missing= "
        "or where= (--missing, --where)",
    )


def doubt_ids(ids: Sequence[str]) -> Doubt | None:
    """Among distinct IDs, one that stands for nobody, or for the same individual as another."""
    shapes = shapes_of(ids)
    if rounded := [shape for shape in shapes if re.fullmatch(r"0[.,]0+[Ee]\+00", shape)]:
        place = next(i for i, text in enumerate(ids) if shapes_of([text]) == {rounded[0]})
        return Doubt(place, "has lost digits, so individuals may have merged; store IDs as text")
    if len(shapes) < 2:
        return None
    return doubt_comments(ids, shapes) or _nobody(ids, shapes) or _lookalike(ids, shapes)


def doubt_comments(texts: Sequence[str], shapes: set[str]) -> Doubt | None:
    """Among the distinct texts that begin the rows, some that start as a comment does."""
    marked = {shape for shape in shapes if _COMMENT.match(shape) and not is_missing(shape)}
    if not marked or marked == shapes - {""}:
        return None
    place = next(i for i, text in enumerate(texts) if shapes_of([text]) <= marked)
    return Doubt(
        place,
        "starts as a comment does, but its row is read as data; if it is none, delete the row, or "
        "leave it out with where= (--where)",
    )


def _nobody(ids: Sequence[str], shapes: set[str]) -> Doubt | None:
    words = {shape for shape in shapes if "0" not in shape}
    gaps = {word for word in words if word and is_missing(word)}
    numbered = len(ids) - len(words) > 1
    odd = gaps if numbered and gaps == words else {w for w in gaps if w.lower() not in _NAMES}
    if not odd and 0 < len(words) <= 3 and len(ids) >= 6 * len(words):
        odd = words  # such as Blank or Temperature among the wells of a plate
    if not odd:
        return None
    place = next(i for i, text in enumerate(ids) if text in odd)
    listed = sorted(odd)
    return Doubt(
        place,
        f"is read as an individual, but is unlike the other IDs; if it is none, pass "
        f"missing={listed} to read_table (--missing)",
    )


def _lookalike(ids: Sequence[str], shapes: set[str]) -> Doubt | None:
    if len(set(map(likeness, shapes))) == len(shapes):
        return None
    first: dict[str, str] = {}
    for place, text in enumerate(ids):
        if (other := first.setdefault(likeness(text), text)) != text:
            return Doubt(
                place,
                f"is read as another individual than {quote(other)}; if they are one, spell them "
                "alike",
            )
    return None


def likeness(text: str) -> str:
    """What is left of an ID without its case, its accents, its joining marks and a final .0."""
    if text.isascii() and text.isalnum():
        return text.lower()
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(text)))
    joined = _JOINS.sub(" ", re.sub(r"(?<=\d)\.0+$", "", letters))
    return re.sub(r"(?<!\d) | (?!\d)", "", joined)  # 1-11 is not 11-1
