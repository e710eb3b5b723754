"""A pass's estimated cost in nanoseconds, for cutting it into chunks and choosing its solver."""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats, Ints
from .workers import Chunks, joined, split

#: A new individual is forecast by the state-space solver if it has more rows than this.
LONG_FORECAST = 300
# Where the nodes miss a part of μ0, only the dense solver takes its exact penalty.
_LONG_IF_APPROXIMATE = 2048
# These two are as in the core.
_LONGEST_IN_LANES = 128
_LANES = 8


def longest_dense(n_states: int, n_scattered: int, approximate: bool = False) -> float:
    """Beyond this many rows the state-space solver is the quicker, as `bench/test_core.py` shows.
    The dense one pools on a grid by scattering, whatever its size; the other needs its columns."""
    if n_states == 0:
        return math.inf
    if approximate:
        return _LONG_IF_APPROXIMATE
    return max(12 + 4 * n_states, min(n_scattered, _LONGEST_IN_LANES), n_scattered / 2)


def pass_costs(counts: Ints, n_features: int = 32, longest: float = math.inf) -> Floats:
    """For individuals with these numbers of rows. A row's cost stops rising at `longest`."""
    n = counts.astype(np.float64)
    capped = np.minimum(n, longest)
    for_each_row = 0.03 * n_features**2 + capped * (2.5 + 0.04 * n_features + 0.03 * capped)
    return 100 + n * for_each_row


def split_by_solver(counts: Ints, costs: Floats, longest: float, overhead: float) -> Chunks:
    """As `split`, for counts that do not fall, and with no chunk on both sides of `longest`."""
    if counts.item(-1) <= longest:
        return split(costs, overhead)
    n_short = int(counts.searchsorted(longest, side="right"))
    parts = []
    if n_short:
        parts.append((0, split(costs[:n_short], overhead)))
    # The long individuals are few, so their chunks are cut to fill the lanes.
    parts.append((n_short, split(costs[n_short:], overhead, _LANES)))
    return joined(parts)
