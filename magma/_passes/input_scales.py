"""The range and the spacing of a panel's inputs."""

from __future__ import annotations

import math

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.scales import InputScales

_ROWS_FOR_SPACING = 20_000
# An input is a stray if it is among this outermost fraction, and this many spans from the others.
_STRAY_FRACTION = 0.02
_STRAY_DISTANCE = 10.0


def input_scales(panel: Panel, may_shift: bool) -> InputScales:
    n_rows = min(len(panel.x), _ROWS_FOR_SPACING)
    first_rows = panel.starts[1 : panel.starts.searchsorted(n_rows)]
    by_column = [_of_column(column, first_rows, may_shift) for column in panel.x.T]
    return InputScales(*np.array(by_column).T.copy())


def _of_column(column: Floats, first_rows: Ints, may_shift: bool) -> tuple[float, ...]:
    """One entry of each of `InputScales`. New individuals begin at the `first_rows`."""
    head = column[:_ROWS_FOR_SPACING]
    ordered = np.sort(head)
    if len(head) == len(column):
        low, high = ordered.item(0), ordered.item(-1)
        start, end = _without_strays(column, ordered, low, high)
    else:
        low, high = column.min(), column.max()
        sample = np.sort(column[:: 1 + len(column) // _ROWS_FOR_SPACING])
        start, end = _without_strays(column, sample, low, high)
    span = end - start if end > start else 1.0

    steps = np.abs(head[1:] - head[:-1])
    steps[first_rows - 1] = 0  # A step to the next individual does not count.
    steps = np.sort(steps[steps > 0])
    gap = span / 8
    if len(steps):
        gap = (steps.item(len(steps) // 2) + steps.item((len(steps) - 1) // 2)) / 2  # the median
    spacings = ordered[1:] - ordered[:-1]
    finest = np.minimum.reduce(spacings[spacings > 0], initial=span)
    # Nodes between inputs such as Unix times would be rounded to a coarse grid.
    shift = start if may_shift and abs(start) > 2 * span else 0.0
    return low, high, start, span, gap, finest, shift


def _without_strays(column: Floats, sample: Floats, low: float, high: float) -> tuple[float, float]:
    """The range of the inputs, leaving out a few far from all the rest, such as a placeholder date.
    They stay in the data, but must not set the scale on which the others are seen. The `sample` is
    sorted."""
    outer = min(math.ceil(_STRAY_FRACTION * len(sample)), (len(sample) - 1) // 8)
    first = sample.item(outer)
    last = sample.item(-1 - outer)
    reach = _STRAY_DISTANCE * (last - first)
    if reach == 0 or (first - reach <= low and high <= last + reach):
        return low, high
    near = column[(first - reach <= column) & (column <= last + reach)]
    return near.min(), near.max()
