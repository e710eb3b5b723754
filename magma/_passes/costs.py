"""What a pass costs, in rough nanoseconds: for cutting it into chunks, and choosing its solver."""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats, Ints
from .workers import Chunks, joined, split

#: A new individual is forecast by the state-space solver if it has more rows than this.
LONG_FORECAST = 300
# Where the nodes miss a part of μ0, only the dense solver takes its exact penalty.
_LONG_IF_APPROXIMATE = 2048
_LONGEST_IN_LANES, _LANES = 128, 8  # as in the core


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
    m = np.minimum(n, longest)
    return 100 + n * (0.03 * n_features**2 + m * (2.5 + 0.04 * n_features + 0.03 * m))


def split_by_solver(counts: Ints, costs: Floats, longest: float, overhead: float) -> Chunks:
    """As `split`, for counts that do not fall, and with no chunk on both sides of `longest`."""
    if counts.item(-1) <= longest:
        return split(costs, overhead)
    middle = int(counts.searchsorted(longest, side="right"))
    later = middle, split(costs[middle:], overhead, _LANES)  # they are few, and must fill the lanes
    return joined([(0, split(costs[:middle], overhead)), later] if middle else [later])
