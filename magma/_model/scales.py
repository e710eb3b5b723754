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
        # The sums are taken in blocks, so that the deviations stay in the cache.
        total = 0.0
        squares = 0.0
        for begin in range(0, len(y), _BLOCK):
            deviations = y[begin : begin + _BLOCK] - mean
            total += float(deviations.sum())
            squares += float(deviations @ deviations)
        rounding = total / len(y)  # the error in the first estimate of the mean
        return cls(len(y), mean + rounding, max(squares - len(y) * rounding**2, 0.0))

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        step = other.mean - self.mean
        between = step**2 * self.count * other.count / count
        mean = self.mean + step * other.count / count
        return Moments(count, mean, self.squares + other.squares + between)

    @property
    def variance(self) -> float:
        """Outputs that are constant, up to rounding, take their size for a spread."""
        variance = self.squares / self.count
        if variance > (1e-14 * self.mean) ** 2:
            return variance
        squared_size = self.mean**2
        return squared_size if squared_size else 1.0
