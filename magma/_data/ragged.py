"""Index arithmetic for runs of rows."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def starts_of(counts: Ints) -> Ints:
    """Where each run begins, when the runs lie end to end."""
    return np.add.accumulate(counts) - counts  # cumsum has more fixed cost


def rows_of(starts: Ints, counts: Ints) -> Ints:
    """The rows of all the runs, one run after another."""
    if len(counts) == 1:
        return np.arange(starts[0], starts[0] + counts[0])
    gaps = starts - starts_of(counts)
    if not np.count_nonzero(gaps):
        return np.arange(counts.sum())
    rows = gaps.repeat(counts)
    rows += np.arange(len(rows))
    return rows


def owners(counts: Ints) -> Ints:
    """For each row, the run that it is in."""
    return np.arange(len(counts)).repeat(counts)


def stable_order(codes: Ints) -> Ints:
    """A stable argsort of small non-negative integers. Sorting packed keys is several times
    faster, since NumPy's plain sort is vectorised."""
    bits = len(codes).bit_length()
    keys = codes.astype(np.int64) << bits
    keys |= np.arange(len(codes))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys


def equal_runs(values: NDArray[np.generic]) -> list[slice]:
    """The stretches over which a sorted array is constant."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return [slice(a, b) for a, b in pairwise(edges) if a < b]
