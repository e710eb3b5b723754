"""A covariate: a column of numbers or of categories, and the columns of the mean that it gives."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .axes import as_outputs
from .frames import Frame
from .levels import MISSING, UNKNOWN, Levels, cell, levels_of, listed, read_levels
from .ragged import Floats

MOST_TERMS = 500
_COLLINEAR = 1e-10  # of a column's variance, left once the columns before it are taken out


@dataclass(frozen=True)
class Covariate:
    name: Hashable
    levels: Levels | None = None  # of a category
    means: tuple[float, ...] = ()  # of its columns, over the training rows
    is_constant: bool = False  # within each training individual

    @classmethod
    def of(cls, frame: Frame, name: Hashable, rows: NDArray[np.bool_] | slice) -> Covariate:
        if cls(name).holds_numbers(frame):
            return cls(name)
        levels = levels_of(frame, name, rows)
        if len(levels) > MOST_TERMS:
            raise DataError(
                f"the covariate {name!r} has {len(levels):,} levels, and the limit is "
                f"{MOST_TERMS}: for so many, use it as group_col"
            )
        if len(levels) == 1:
            raise DataError(
                f"the covariate {name!r} is {listed(levels)} in every row: leave it out"
            )
        return cls(name, levels)

    def holds_numbers(self, frame: Frame) -> bool:
        if frame.categories(self.name):
            return False
        try:
            frame.column(self.name, is_output=True)
        except DataError as error:
            texts = frame.ids(self.name)[0].values.tolist()
            if 2 * sum(map(_is_number, texts)) > len(texts) > 3:  # numbers, with a bad cell
                raise DataError(
                    f"{error}. If they are levels, make the column categorical"
                ) from None
            return False
        return True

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


def refuse_collinear(terms: list[str], means: Floats, products: Floats) -> None:
    """Gram-Schmidt on the columns' covariance, which names the first that adds nothing."""
    if len(terms) > MOST_TERMS:
        raise DataError(f"the covariates have {len(terms):,} terms, and the limit is {MOST_TERMS}")
    sizes = np.sqrt(products.diagonal())
    for place in np.flatnonzero(sizes <= 1e-13 * np.abs(means)).tolist():
        raise DataError(f"the covariate {terms[place]!r} is the same in every row: leave it out")
    correlations = products / np.outer(sizes, sizes)
    left = correlations.copy()
    for place, term in enumerate(terms):
        if left[place, place] < _COLLINEAR:
            shares = np.linalg.solve(correlations[:place, :place], correlations[:place, place])
            others = ", ".join(repr(terms[k]) for k in np.flatnonzero(np.abs(shares) > 1e-6))
            raise DataError(
                f"the covariate {term!r} is collinear with {others}, so their effects cannot be "
                "told apart: leave one out"
            )
        left -= np.outer(left[place], left[place] / left[place, place])


def _is_number(text: object) -> bool:
    try:
        float(str(text))
    except ValueError:
        return False
    return True
