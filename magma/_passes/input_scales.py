"""The range and the spacing of a panel's inputs."""

from __future__ import annotations

import math

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.scales import InputScales

_ROWS_FOR_SPACING = 20_000
# An input is a stray if it is among this outermost fraction, and this many spans from the others.
_STRAY_FRACTION = 0.02
_STRAY_DISTANCE = 10.0


def input_scales(panel: Panel, may_shift: bool) -> InputScales:
    low = np.array([column.min() for column in panel.x.T])
    high = np.array([column.max() for column in panel.x.T])
    ranges = [_without_strays(*each) for each in zip(panel.x.T, low, high, strict=True)]
    start, end = np.array(ranges).T
    span = np.where(end > start, end - start, 1.0)
    head = panel.x[:_ROWS_FOR_SPACING]
    n_in_head = np.searchsorted(panel.starts, len(head))
    follows_own_row = np.ones(len(head), dtype=bool)
    follows_own_row[panel.starts[:n_in_head]] = False
    gap = span / 8
    finest = span.copy()
    for dim, column in enumerate(head.T):
        steps = np.abs(column[1:] - column[:-1])
        steps = steps[follows_own_row[1:] & (steps > 0)]
        if len(steps):
            gap[dim] = _median(steps)
        ordered = np.sort(column)
        steps = ordered[1:] - ordered[:-1]
        finest[dim] = steps[steps > 0].min(initial=span[dim])
    # Nodes between inputs such as Unix times would be rounded to a coarse grid.
    shift = np.where(may_shift & (np.abs(start) > 2 * span), start, 0.0)
    return InputScales(low, high, start, span, gap, finest, shift)


def _median(values: Floats) -> float:
    """NumPy's own has a fixed cost that shows in a small fit."""
    ordered = np.sort(values)
    return (ordered.item(len(values) // 2) + ordered.item((len(values) - 1) // 2)) / 2


def _without_strays(column: Floats, low: float, high: float) -> tuple[float, float]:
    """The range of the inputs, leaving out a few far from all the rest, such as a placeholder date.
    They stay in the data, but must not set the scale on which the others are seen."""
    some = np.sort(column[:: 1 + len(column) // _ROWS_FOR_SPACING])
    outer = min(math.ceil(_STRAY_FRACTION * len(some)), (len(some) - 1) // 8)
    first = some[outer]
    last = some[-1 - outer]
    reach = _STRAY_DISTANCE * (last - first)
    if reach == 0 or (first - reach <= low and high <= last + reach):
        return low, high
    near = column[(first - reach <= column) & (column <= last + reach)]
    return near.min(), near.max()
