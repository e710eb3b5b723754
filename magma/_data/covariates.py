"""A covariate: a column of numbers or of categories, and the columns of the mean that it gives."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .._io.request import Content
from .._io.text import spelling
from .axes import as_outputs
from .frames import Frame
from .levels import MISSING, UNKNOWN, Levels, cell, levels_of, listed, read_levels
from .ragged import Floats

MOST_TERMS = 500
_COLLINEAR = 1e-10  # of a column's variance, left once the columns before it are taken out


class RedundantCovariateError(DataError):
    """A covariate is constant, or follows from the others, so a fit is possible without it."""

    def __init__(self, name: Hashable, fault: str) -> None:
        super().__init__(name, fault)
        self.name = name
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}: leave it out"


@dataclass(frozen=True)
class Covariate:
    name: Hashable
    levels: Levels | None = None  # of a category; empty if it is declared one, but not yet read
    means: tuple[float, ...] = ()  # of its columns, over the training rows
    is_constant: bool = False  # within each training individual

    @property
    def content(self) -> Content:
        if self.levels is not None:
            return "levels"
        return "numbers" if self.means else "either"

    def decided(self, frame: Frame, rows: NDArray[np.bool_] | slice) -> Covariate:
        """As numbers, or with its levels, by the rows of a whole training table."""
        name = self.name
        if self.levels is None and _holds_numbers(frame, name, rows):
            return Covariate(name)
        levels = levels_of(frame, name, rows)
        if len(levels) > MOST_TERMS:
            raise DataError(
                f"the covariate {name!r} has {len(levels):,} levels, and the limit is "
                f"{MOST_TERMS}: for so many, use it as group_col"
            )
        if len(levels) < 2:
            refuse_missing(frame, name, "covariate", frame.ids(name)[1] < 0, rows)
            fault = f"the covariate {name!r} is {listed(levels)} in every row"
            raise RedundantCovariateError(name, fault)
        return Covariate(name, levels)

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def read(self, frame: Frame, rows: NDArray[np.bool_] | slice) -> Floats:
        """Its columns (n, terms), in the rows that are kept."""
        if self.levels is None:
            return read_numbers(frame, self.name, rows, "covariate")[:, None]
        codes = read_levels(frame, self.name, self.levels)
        refuse_missing(frame, self.name, "covariate", codes == MISSING, rows)
        if (row := first_of(codes == UNKNOWN, rows)) is not None:
            raise DataError(
                f"the covariate {self.name!r} holds {cell(frame, self.name, row)}, but the model "
                f"knows only the levels {listed(self.levels)}"
            )
        return (codes[rows, None] == np.arange(1, len(self.levels))).astype(np.float64)


def _holds_numbers(frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice) -> bool:
    """A categorical column never does, and text does only if it is written as numbers are."""
    if frame.categories(name) is not None:
        return False
    if not frame.may_hold_text(name):
        return True
    values = levels_of(frame, name, rows)
    if not any(isinstance(value, str | bytes) for value in values):
        return _can_be_read(frame, name)
    from .._io.numerals import are_amounts, are_truths, is_amount

    texts = [value if isinstance(value, str) else spelling(value) for value in values]
    if are_truths(texts):
        return True
    if are_amounts(texts):
        warn(
            f"the covariate {name!r} is text, but was read as numbers, with one slope. If they are "
            "levels, name it in categorical_cols (--categorical-cols); if not, convert it"
        )
        return True
    pairs = zip(values, texts, strict=True)
    words = [value for value, text in pairs if not is_amount(text, len(texts))]
    if len(texts) > 3 and 0 < 2 * len(words) < len(texts):
        row = first_of(read_levels(frame, name, tuple(words)) >= 0, rows) or 0
        raise DataError(
            f"the covariate {name!r} holds {cell(frame, name, row)}, which is not a number as most "
            "of its values are. Correct it, or if they are levels, name the column in "
            "categorical_cols (--categorical-cols)"
        )
    return False


def _can_be_read(frame: Frame, name: Hashable) -> bool:
    """Objects such as decimals are numbers, and those such as tuples are levels."""
    try:
        frame.column(name, is_output=True)
    except DataError:
        return False
    return True


def could_pass_for_numbers(levels: Levels) -> bool:
    """Whether a column of some of these would have to be categorical, to be taken as levels."""
    from .._io.numerals import are_truths, is_amount

    for level in levels:
        if not isinstance(level, str) or is_amount(level, len(levels)) or are_truths([level]):
            return True
    return False


def read_numbers(
    frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice, role: str
) -> Floats:
    column = frame.column(name, is_output=True)
    if column.values.dtype.kind == "M":
        raise DataError(f"the {role} {name!r} holds dates: give it as a number, such as an age")
    values = as_outputs(column, name)
    if not np.abs(values).max(initial=0) <= 1e50:
        refuse_missing(frame, name, role, np.isnan(values), rows)
        if (row := first_of(np.abs(values) > 1e50, rows)) is not None:
            raise DataError(f"the {role} {name!r} holds {values[row]} in {frame.place(row)}")
    return values[rows]


def refuse_missing(
    frame: Frame,
    name: Hashable,
    role: str,
    missing: NDArray[np.bool_],
    rows: NDArray[np.bool_] | slice,
) -> None:
    if (row := first_of(missing, rows)) is not None:
        raise DataError(
            f"the {role} {name!r} is missing in {missing[rows].sum():,} rows, the first being "
            f"{frame.place(row)}: fill it in, or leave those rows out"
        )


def first_of(flags: NDArray[np.bool_], rows: NDArray[np.bool_] | slice) -> int | None:
    """The first flagged row among those that are kept."""
    flags = flags if isinstance(rows, slice) else flags & rows
    return int(flags.argmax()) if flags.any() else None


def refuse_collinear(covariates: Sequence[Covariate], means: Floats, products: Floats) -> None:
    """Gram-Schmidt on the columns' covariance, which names the first that adds nothing."""
    terms = [term for each in covariates for term in each.terms]
    names = [each.name for each in covariates for _ in each.terms]
    sizes = np.sqrt(products.diagonal())
    for place in np.flatnonzero(sizes <= 1e-13 * np.abs(means)).tolist():
        fault = f"the covariate {terms[place]!r} is the same in every row"
        raise RedundantCovariateError(names[place], fault)
    correlations = products / np.outer(sizes, sizes)
    left = correlations.copy()
    for place, term in enumerate(terms):
        if left[place, place] < _COLLINEAR:
            coefficients = np.linalg.solve(
                correlations[:place, :place], correlations[:place, place]
            )
            others = ", ".join(repr(terms[k]) for k in np.flatnonzero(np.abs(coefficients) > 1e-6))
            fault = (
                f"the covariate {term!r} is collinear with {others}, so their effects cannot be "
                "told apart"
            )
            raise RedundantCovariateError(names[place], fault)
        left -= np.outer(left[place], left[place] / left[place, place])
