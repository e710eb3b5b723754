"""Splitting training individuals into earlier rows, and later ones to forecast from them."""

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats

_MOST_ROWS = 6000


def split_rows(panel: Panel) -> tuple[Panel, Panel, Floats]:
    """For some individuals: their first 70% of rows, the rest as targets, and those outputs."""
    some = panel.select(np.arange(0, len(panel), 1 + len(panel.y) // _MOST_ROWS))
    some = some.changed(theta=None, scale=None, memberships=None, sites=None)
    seen = 7 * some.counts // 10
    later = some.changed(starts=some.starts + seen, counts=some.counts - seen).compact()
    return some.changed(counts=seen), later, later.y
