"""The sizes of the data, from which starts and bounds are taken so that units change nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats

_BLOCK = 1 << 16


@dataclass(frozen=True)
class InputScales:
    """One entry for each input column."""

    low: Floats
    high: Floats
    start: Floats  # the least input that is not a stray
    span: Floats  # of the inputs that are not strays; 1 for a constant column
    gap: Floats  # the usual step from one of an individual's inputs to the next
    finest: Floats  # the smallest step between distinct inputs, of any individuals
    shift: Floats  # taken off the inputs before they reach the core

    def shifted(self, x: Floats) -> Floats:
        return x - self.shift if np.count_nonzero(self.shift) else x


@dataclass(frozen=True)
class Moments:
    """The count, mean and sum of squared deviations of some outputs."""

    count: int
    mean: float
    squares: float

    @classmethod
    def of(cls, y: Floats) -> Moments:
        mean = float(y.mean())
        # In blocks, so that the deviations stay in cache.
        sums = np.zeros(2)
        for begin in range(0, len(y), _BLOCK):
            deviations = y[begin : begin + _BLOCK] - mean
            sums += deviations.sum(), deviations @ deviations
        drift = float(sums[0]) / len(y)
        return cls(len(y), mean + drift, max(float(sums[1]) - len(y) * drift**2, 0.0))

    def __add__(self, other: Moments) -> Moments:
        count, step = self.count + other.count, other.mean - self.mean
        between = step**2 * self.count * other.count / count
        mean = self.mean + step * other.count / count
        return Moments(count, mean, self.squares + other.squares + between)

    @property
    def variance(self) -> float:
        """Outputs that are constant, up to rounding, take their size for a spread."""
        variance = self.squares / self.count
        return variance if variance > (1e-14 * self.mean) ** 2 else self.mean**2 or 1.0
