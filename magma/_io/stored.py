"""The columns that a typed file stores, and what it declares of them, as a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataError
from .coding import NO_CODING, Coding
from .header import name_columns
from .messages import cause_of, quote
from .request import Request
from .rows import Grid
from .selection import without_missing
from .text import spelling

DAY = 86_400  # seconds
_LARGEST_TICK = 2**62  # microseconds, which span about 146,000 years


class Stored(NamedTuple):
    values: pd.Series
    coding: Coding = NO_CODING
    is_clock: bool = False  # whether its own program shows it as times, such as 1:02:03
    remark: str | None = None  # for a warning, if the column is used


#: Reads the columns at some positions.
Reader = Callable[[Sequence[int]], list[Stored]]


def stored_grid(labels: Sequence[str], read: Reader, request: Request) -> Grid:
    """The columns that can be read, under the caller's names, with their value labels."""
    names = name_columns(labels, request)
    causes: dict[int, str] = {}
    columns = _readable(range(len(names)), read, causes)
    if names and not columns:
        read(range(len(names)))  # This raises again, and the fault is the whole file's.
    for position, cause in causes.items():
        if request.has_role(names[position]):
            raise DataError(f"column {quote(names[position])} cannot be read: {cause}")
        if request.wide or not request.is_for_model:  # A model has no use for other columns.
            request.notes.append(
                f"column {quote(names[position])} cannot be read, and was left out: {cause}"
            )
    values = {}
    codings = {}
    for position, column in columns.items():
        name = names[position]
        values[position], codings[name] = _decoded(column, name, request)
        if column.remark and request.uses(name):
            request.notes.append(f"column {quote(name)} {column.remark}")
    frame = pd.DataFrame(values, copy=False)
    frame.columns = pd.Index([names[position] for position in columns])
    clocks = tuple(names[position] for position, column in columns.items() if column.is_clock)
    return Grid(frame, typed=True, codings=codings, clocks=clocks)


def _readable(positions: Sequence[int], read: Reader, causes: dict[int, str]) -> dict[int, Stored]:
    """All at once if that works, and otherwise by halves. `causes` gets each column's failure."""
    try:
        return dict(zip(positions, read(positions), strict=True))
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # The libraries raise almost anything.
        if len(positions) <= 1:
            causes.update(dict.fromkeys(positions, cause_of(error)))
            return {}
    middle = len(positions) // 2
    return _readable(positions[:middle], read, causes) | _readable(positions[middle:], read, causes)


def _decoded(column: Stored, name: str, request: Request) -> tuple[pd.Series, Coding]:
    """With gaps for the declared missing values, and with any labels in place of their codes."""
    values = without_missing(column.values.reset_index(drop=True), column.coding)
    labels = dict(column.coding.labels)
    if labels and name not in request.input_cols:
        labelled = _with_labels(values, labels, name, request)
        if labelled is not None:
            return labelled, column.coding
    return values, replace(column.coding, labels=())


def _with_labels(
    values: pd.Series, labels: Mapping[str, str], name: str, request: Request
) -> pd.Series | None:
    """None where the codes are to stay."""
    if name in request.known_levels:
        # The model learned from whichever its levels match better: the labels, or the codes.
        known = request.known_levels[name]
        n_by_label = len(known.intersection(map(spelling, labels.values())))
        if n_by_label == 0 or n_by_label < len(known.intersection(labels)):
            return None
        codes = values.dropna().unique()
        return values.map({code: labels.get(spelling(code), spelling(code)) for code in codes})
    if not request.takes_labels(name):
        return None
    codes = values.dropna().unique()
    if len(codes) > len(labels):
        return None
    found = {code: labels.get(spelling(code)) for code in codes}
    # Labels for only some values, such as 99 for "refused", do not name groups.
    if len(set(found.values()) - {None}) < len(codes):
        return None
    if name == request.output_col and set(codes) <= {0, 1}:
        return None
    return values.map(found)


def coding_of(labels: Mapping[Any, Any], missing: Sequence[tuple[Any, Any]]) -> Coding:
    """From value labels, and from ranges of missing values, of which one value is a range too."""
    largest = float(np.finfo(np.float64).max)
    ranges = [(low, high) for low, high in missing if low != high]
    return Coding(
        labels=tuple((spelling(code), str(label)) for code, label in labels.items()),
        missing=tuple(spelling(low) for low, high in missing if low == high),
        # An open end is infinite or NaN, which JSON cannot hold.
        missing_ranges=tuple(
            (float(np.fmax(low, -largest)), float(np.fmin(high, largest))) for low, high in ranges
        ),
    )


def durations(counts: Any, unit_seconds: float) -> NDArray[np.timedelta64]:
    """Counts of some unit, to the microsecond. NaN becomes NaT."""
    counts = np.asarray(counts, dtype=np.float64)
    is_known = ~np.isnan(counts)
    seconds = np.where(is_known, counts, 0) * unit_seconds
    if (too_far := np.abs(seconds) > _LARGEST_TICK / 1e6).any():
        row = int(too_far.argmax())
        raise DataError(f"{counts[row]:g} in row {row} is beyond the range of dates and times")
    # The whole seconds go apart, so that the fraction keeps all the digits that it has.
    whole = np.floor(seconds)
    ticks = whole.astype(np.int64) * 10**6 + np.round((seconds - whole) * 1e6).astype(np.int64)
    return np.where(is_known, ticks.astype("m8[us]"), np.timedelta64("NaT", "us"))
