"""The values of a column of categories. They match across kinds of table as IDs do."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import DataError, collecting, warn
from .._io.doubts import doubt_level_numbers, likeness
from .._io.text import PLAIN_NUMERAL, is_gap, spelling
from .axes import as_column
from .frames import Frame
from .ids import Values, encode, objects, show
from .ragged import Ints

Levels = tuple[Any, ...]
MISSING, UNKNOWN = -1, -2
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def levels_of(frame: Frame, name: Hashable, rows: Any = slice(None)) -> Levels:
    """Those in some rows: sorted, or in the order of a categorical column's own categories."""
    known, codes = frame.ids(name)
    present = known.values[np.flatnonzero(np.bincount(codes[rows] + 1)[1:])]
    categories = frame.categories(name)
    if categories:
        present = present[np.argsort(places_among(categories, present), kind="stable")]
    elif present.dtype.kind == "f" and _are_whole(present):
        # A statistical file, or a gap, makes floats of the same codes that are integers elsewhere.
        present = present.astype(np.int64)
    elif categories is None:
        present = present[_numeric_order(present)]
    return tuple(objects(present).tolist())


def _numeric_order(ascending: Values) -> Ints:
    """Put the text "2" before "10", as a text file has them, since it reads them as numbers."""
    texts = ascending.tolist()
    if not all(isinstance(text, str) and PLAIN_NUMERAL.fullmatch(text) for text in texts):
        return np.arange(len(texts))
    numbers = [float(text.replace(",", ".")) for text in texts]
    return np.argsort(numbers, kind="stable")


def _are_whole(numbers: Values) -> bool:
    return bool((np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all())


def as_categorical(levels: Levels, codes: Ints) -> Any:
    import pandas as pd

    categories = pd.Index(list(levels), tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories)


def are_sorted(levels: Levels) -> bool:
    """Whether a column that is not categorical would give them in this order."""
    known, codes = encode(objects(levels))
    return np.array_equal(codes, _numeric_order(known.values))


def doubt_levels(name: Hashable, levels: Levels, is_covariate: bool) -> None:
    """Warn of levels that nearly match, and of one that may stand for no value."""
    seen: dict[str, Any] = {}
    for level in levels:
        if (like := seen.setdefault(resemblance(level, is_covariate), level)) is not level:
            warn(f"{name!r} holds both {show(like)} and {show(level)}, which count as two")
    if (code := _missing_code(levels)) is not None:
        warn(
            f"{name!r} has the level {show(code)}, which may be a code for a missing value; if "
            "so, fill it in, or leave those rows out"
        )


def resemblance(level: Any, as_numbers: bool = False) -> str:
    """The same for levels that differ only in their case, their accents or their joining marks."""
    if not isinstance(level, str):
        return str(level)
    return likeness(spelling(level, loose=as_numbers))


def _missing_code(levels: Levels) -> Any:
    texts = list(map(spelling, levels))
    for level, text in zip(levels, texts, strict=True):
        if isinstance(level, str) and is_gap(text):
            return level
    if not all(re.fullmatch(r"-?[0-9]{1,15}", text) for text in texts):
        return None
    doubt = doubt_level_numbers(np.array(texts, dtype=np.float64))
    return None if doubt is None else levels[doubt.place]


def places_among(levels: Levels, wanted: Values) -> Ints:
    """Each wanted value's place among the levels, or UNKNOWN."""
    places = _places(objects(levels), wanted)
    missed = places == UNKNOWN
    if not levels or not missed.any():
        return places
    alike = _in_one_type(objects(levels), wanted[missed])
    if alike and len(np.unique(alike[0])) == len(levels):  # The levels must still be distinct.
        places[missed] = _places(*alike)
    return places


def _places(levels: Values, wanted: Values) -> Ints:
    known, codes = encode(levels)
    return np.append(np.argsort(codes), UNKNOWN)[known.find(wanted)]


def _in_one_type(levels: Values, wanted: Values) -> tuple[Values, Values] | None:
    """One reader keeps 12h or 2020Q1 as text, where another makes a time of it. And one file holds
    0.1 in single precision, where another holds it in double."""
    pair = (levels, objects(wanted))
    # From 2²⁴ on, single precision cannot even tell whole numbers apart.
    if all(isinstance(each, float) and abs(each) < 2**24 for side in pair for each in side):
        ours, theirs = (side.astype(np.float32) for side in pair)
        if (ours == levels.astype(np.float64)).all() or (theirs == wanted).all():
            return ours, theirs
    if {isinstance(side[0], _TIMES) for side in pair} == {True, False}:
        with suppress(DataError), collecting():
            ours, theirs = (as_column(side, "level").values for side in pair)
            if ours.dtype.kind == theirs.dtype.kind:
                return ours, theirs
    return None


def read_levels(frame: Frame, name: Hashable, levels: Levels) -> Ints:
    """Each row's place among the levels, or MISSING, or UNKNOWN."""
    known, codes = frame.ids(name)
    return np.append(places_among(levels, known.values), MISSING)[codes]


def cell(frame: Frame, name: Hashable, row: int) -> str:
    known, codes = frame.ids(name)
    return f"{show(known.values[codes[row]])} in {frame.place(row)}"


def listed(levels: Levels) -> str:
    return ", ".join(map(show, levels[:8])) + (f" and {len(levels) - 8} more" if levels[8:] else "")


def folded(name: Any) -> str:
    """The same for names that differ only in their case, or in the spaces around them."""
    return str(name).strip().casefold()
