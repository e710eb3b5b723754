"""The values of a column of categories. They match across kinds of table as IDs do."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .frames import Frame
from .ids import Values, encode, objects, show
from .ragged import Ints

Levels = tuple[Any, ...]
MISSING, UNKNOWN = -1, -2


def levels_of(frame: Frame, name: Hashable, rows: Any = slice(None)) -> Levels:
    """Those in some rows: sorted, or in the order of a categorical column's own categories."""
    known, codes = frame.ids(name)
    present = known.values[np.flatnonzero(np.bincount(codes[rows] + 1)[1:])]
    if categories := frame.categories(name):
        present = present[np.argsort(places_among(categories, present), kind="stable")]
    return tuple(objects(present).tolist())


def places_among(levels: Levels, wanted: Values) -> Ints:
    known, codes = encode(objects(levels))
    return np.append(np.argsort(codes), UNKNOWN)[known.find(wanted)]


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
