"""Outputs that are not plain numbers: yes or no, counts with their exposures, and censored rows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .._io.text import is_missing, spelling
from .axes import Column
from .covariates import first_of
from .frames import Frame
from .levels import MISSING, UNKNOWN, Levels, are_sorted, cell, levels_of, listed, read_levels
from .panel import Panel
from .ragged import Floats, Ints

_LARGEST_COUNT = 1e9
_SIDES = {"below": -1, "left": -1, "<": -1, "-1": -1, "above": 1, "right": 1, ">": 1, "1": 1}
_SIDES |= dict.fromkeys(("", "0", "none", "no", "exact", "observed", "="), 0)


def binary_labels(frame: Frame, name: Hashable, is_required: bool) -> Levels:
    """The texts for 0 and for 1, if the column holds two texts in place of numbers."""
    try:
        frame.column(name, is_output=True)
    except DataError:
        labels = levels_of(frame, name)
        if len(labels) == 1 and len(categories := frame.categories(name) or ()) == 2:
            labels = categories
        if len(labels) == 2:
            # Sorted categories are pandas' default, in which "Yes" would come before "no".
            return alphabetical(labels) if are_sorted(labels) else labels
        if is_required and not any(str(text)[:1].isdigit() for text in labels):
            raise DataError(
                f"{name!r} holds {listed(labels)}, but a binary output needs two texts, or 0 and 1"
            ) from None
        raise
    return ()


def alphabetical(labels: Levels) -> Levels:
    """With "no" before "Yes", and "-" before "+"."""
    return tuple(sorted(labels, key=lambda text: str(text).casefold().replace("+", "~")))


def read_labelled(frame: Frame, name: Hashable, labels: Levels) -> Column:
    """As 0 and 1. A table may also hold those numbers themselves."""
    codes = read_levels(frame, name, labels)
    if (row := first_of(codes == UNKNOWN, slice(None))) is None:
        return Column(np.where(codes == MISSING, np.nan, codes))
    try:
        return frame.column(name, is_output=True)
    except DataError:
        raise DataError(
            f"{name!r} holds {cell(frame, name, row)}, but must be one of {listed(labels)}"
        ) from None


def is_count(y: Floats) -> NDArray[np.bool_]:
    return (y >= 0) & (y <= _LARGEST_COUNT) & (y == np.floor(y))


def outcome_of(y: Floats, labels: Levels, of_whole: str | None) -> str:
    """The kind of some outputs. If they are a part of a table, `of_whole` is that table's kind."""
    if labels:
        return "binary"
    if y.min() < 0 or y.max() > 1 or not is_count(y).all():
        return "real"
    if of_whole:  # Rare counts may be only 0 or 1 at first, and rare events only 0.
        return of_whole
    return "binary" if y.min() < y.max() else "real"


def refuse_impossible(frame: Frame, name: Hashable, y: Floats, outcome: str) -> None:
    if outcome in ("binary", "count"):
        possible = (y == 0) | (y == 1) if outcome == "binary" else is_count(y)
        if (row := first_of(~possible & ~np.isnan(y), slice(None))) is not None:
            rule = (
                "a binary output is 0 or 1"
                if outcome == "binary"
                else "a count is a whole number from 0 to 1e9"
            )
            raise DataError(f"{name!r} holds {y[row]:.15g} in {frame.place(row)}, but {rule}")


def read_sides(frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice) -> Floats:
    """−1 where the truth lies below the output, 1 where above, and otherwise 0."""
    known, codes = frame.ids(name)
    words = [spelling(value, loose=True).casefold() for value in known.values.tolist()]
    if "-1" in words or "1" in words:  # Beside numbers, a dash is a blank and not a sign.
        words = ["" if is_missing(word) else word for word in words]
    sides = np.array([*(_SIDES.get(word, np.nan) for word in words), 0.0])[codes]
    if (row := first_of(np.isnan(sides), rows)) is not None:
        raise DataError(
            f"{name!r} holds {cell(frame, name, row)}, which does not say on which side the truth "
            'lies: use -1 or "below", 1 or "above", and 0 or nothing for an exact output'
        )
    return sides[rows]


def doubt_sides(name: Hashable, panel: Panel) -> None:
    """A flag of 1 often means "below the limit", where here it is "above"."""
    sides = panel.sides
    assert sides is not None
    n_exact = np.count_nonzero(sides == 0)
    if n_exact == 0 and np.ptp(sides) == 0:
        warn(f"{name!r} says that every row lies on one side of its output, so little is known")
    for side, word, other in ((1, "above", "lowest"), (-1, "below", "highest")):
        n_flagged = np.count_nonzero(sides == side)
        if min(n_flagged, n_exact) <= 2:
            continue
        counts = _rows_at_unpassed_limits(panel, sides, side)
        # A few such rows arise by chance, where each row has a limit of its own.
        if 2 * counts.sum() > n_flagged or counts.max(initial=0) >= 10:
            warn(
                f"{name!r} says that {counts.sum():,} rows lie {word} their outputs, yet those are "
                f"the {other} of their individuals. Check the sides: -1 is below, and 1 is above"
            )


def _rows_at_unpassed_limits(panel: Panel, sides: Floats, side: int) -> Ints:
    """The flagged rows at each limit that has no exact output on the side where they all should be.

    Assays differ in their limits, so each is compared only with the individuals who have it.
    """
    y = side * panel.y
    least_exact = np.minimum.reduceat(np.where(sides == 0, y, np.inf), panel.starts)
    is_flagged = sides == side
    limits, places, counts = np.unique(y[is_flagged], return_inverse=True, return_counts=True)
    least = np.full(len(limits), np.inf)
    np.minimum.at(least, places, least_exact.repeat(panel.counts)[is_flagged])
    least[np.isinf(least)] = least_exact.min()
    return counts[limits <= least]
