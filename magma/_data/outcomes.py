"""Outputs that are not plain numbers: yes or no, counts with their exposures, and censored rows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .axes import Column
from .covariates import first_of, read_numbers
from .frames import Frame
from .levels import MISSING, UNKNOWN, Levels, cell, levels_of, listed, read_levels
from .ragged import Floats

_LARGEST_COUNT = 1e9
_SIDES = {"below": -1, "left": -1, "<": -1, "-1": -1, "above": 1, "right": 1, ">": 1, "1": 1}
_SIDES |= dict.fromkeys(("", "0", "none", "no", "exact", "observed", "="), 0)


def binary_labels(frame: Frame, name: Hashable, is_required: bool) -> Levels:
    """The texts for 0 and for 1, if the column holds two texts in place of numbers."""
    try:
        frame.column(name, is_output=True)
    except DataError:
        labels = levels_of(frame, name)
        if len(labels) == 2:  # so that "no" comes before "Yes", and "-" before "+"
            order = sorted(labels, key=lambda text: str(text).casefold().replace("+", "~"))
            return labels if frame.categories(name) else tuple(order)
        if is_required and not any(str(text)[:1].isdigit() for text in labels):
            raise DataError(
                f"{name!r} holds {listed(labels)}, but a binary output needs two texts, or 0 and 1"
            ) from None
        raise
    return ()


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


def read_exposures(frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice) -> Floats:
    values = read_numbers(frame, name, rows, "exposure")
    if values.min(initial=1) <= 0:
        row = int(np.arange(len(frame.column(name, True).values))[rows][values.argmin()])
        raise DataError(
            f"the exposure {name!r} must be positive, but is {values.min():g} in {frame.place(row)}"
        )
    return values


def read_sides(frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice) -> Floats:
    """−1 where the truth lies below the output, 1 where above, and otherwise 0."""
    known, codes = frame.ids(name)
    words = [str(value).strip().casefold().removesuffix(".0") for value in known.values.tolist()]
    sides = np.array([*(_SIDES.get(word, np.nan) for word in words), 0.0])[codes]
    if (row := first_of(np.isnan(sides), rows)) is not None:
        raise DataError(
            f"{name!r} holds {cell(frame, name, row)}, which does not say on which side the truth "
            'lies: use -1 or "below", 1 or "above", and 0 or nothing for an exact output'
        )
    return sides[rows]
