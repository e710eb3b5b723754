"""Splitting training individuals into earlier rows, and later ones to forecast from them."""

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats

_MOST_ROWS = 6000


def split_rows(panel: Panel) -> tuple[Panel, Panel, Floats]:
    """For some individuals: their first 70% of rows, the rest as targets, and those outputs."""
    stride = 1 + len(panel.y) // _MOST_ROWS
    some = panel.select(np.arange(0, len(panel), stride))
    some = some.changed(theta=None, scale=None, memberships=None, sites=None)
    n_seen = 7 * some.counts // 10
    earlier = some.changed(counts=n_seen)
    held_out = some.changed(starts=some.starts + n_seen, counts=some.counts - n_seen).compact()
    return earlier, held_out, held_out.y
