"""The columns that say how each output was observed, each under the argument of `fit` that names
it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .._io.request import Content
from .covariates import read_numbers
from .frames import Frame
from .outcomes import is_count, read_sides
from .ragged import Floats

Kept = NDArray[np.bool_] | slice


class RowColumn(NamedTuple):
    field: str  # of the `Panel` that holds it
    title: str  # in a summary
    content: Content
    read: Callable[[Frame, Hashable, Kept], Floats]
    #: Whether the forecast of an output cannot do without it.
    is_needed: bool


def _numbers(
    what: str, rule: str, is_allowed: Callable[[Floats], NDArray[np.bool_]]
) -> Callable[[Frame, Hashable, Kept], Floats]:
    def read(frame: Frame, name: Hashable, rows: Kept) -> Floats:
        values = read_numbers(frame, name, rows, what)
        allowed = is_allowed(values)
        if not allowed.all():
            first = int(allowed.argmin())
            row = int(np.arange(frame.length(name))[rows][first])
            found = f"{values[first]:g} in {frame.place(row)}"
            raise DataError(f"the {what} {name!r} must be {rule}, but is {found}")
        return values

    return read


_exposures = _numbers("exposure", "positive", lambda values: values > 0)
_errors = _numbers("standard error", "zero or more", lambda values: values >= 0)
_trials = _numbers(
    "number of trials", "a whole number from 1", lambda values: is_count(values) & (values > 0)
)

ROW_COLUMNS = {
    "exposure_col": RowColumn("exposures", "exposure", "numbers", _exposures, True),
    "censored_col": RowColumn("sides", "censoring", "levels", read_sides, False),
    "trials_col": RowColumn("trials", "trials", "numbers", _trials, True),
    "error_col": RowColumn("errors", "standard errors", "numbers", _errors, False),
}


def refuse_excess_successes(
    frame: Frame, names: tuple[Hashable, Hashable], y: Floats, trials: Floats, rows: Kept
) -> None:
    """`names` are those of the outputs and the trials, of which these rows are kept."""
    if (y > trials).any():
        first = int((y > trials).argmax())
        row = int(np.arange(frame.length(names[1]))[rows][first])
        raise DataError(
            f"{names[0]!r} holds {y[first]:g} in {frame.place(row)}, which is more successes than "
            f"the {trials[first]:g} trials in {names[1]!r}"
        )
