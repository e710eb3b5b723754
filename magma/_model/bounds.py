"""Transforms for outputs that lie within bounds, such as percentages and scores."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._data.ragged import Floats
from .transforms import Bounded, ByQuadrature, Log, Transform


@dataclass(frozen=True)
class LogOdds(Transform):
    """z = log((y − low) / (high − y)), for ends that lie a little outside the bounds, so that an
    output on a bound has a finite z. It is only ever used within `Clipped`."""

    low: float
    high: float
    name = "logit"
    scale_name = "logit"

    def forward(self, y: Floats) -> Floats:
        return np.log(y - self.low) - np.log(self.high - y)

    def inverse(self, z: Floats) -> Floats:
        return self.low + (self.high - self.low) * np.exp(-np.logaddexp(0, -z))

    def log_slope(self, y: Floats) -> Floats:
        return math.log(self.high - self.low) - np.log(y - self.low) - np.log(self.high - y)


@dataclass(frozen=True)
class LogDistance(Transform):
    """For one bound: the logarithm of the distance from an `end` just outside it, signed so that it
    rises with y. Beyond the distance `reach` it is a straight line, so that every forecast has a
    mean. It is only ever used within `Clipped`."""

    end: float
    side: int  # 1 if the outputs lie above the end, and −1 if below
    reach: float
    name = "log distance"
    scale_name = "log distance"

    def forward(self, y: Floats) -> Floats:
        return self.side * self._log().forward(self.side * (y - self.end))

    def inverse(self, z: Floats) -> Floats:
        return self.end + self.side * self._log().inverse(self.side * z)

    def log_slope(self, y: Floats) -> Floats:
        return self._log().log_slope(self.side * (y - self.end))

    def _log(self) -> Transform:
        return Bounded(Log(), 0.0, self.reach)


@dataclass(frozen=True)
class Clipped(ByQuadrature):
    """Another transform, whose way back stops at the bounds. So each bound has a probability."""

    inner: Transform
    limits: tuple[float, float] = field()  # An open end is infinite.

    def __post_init__(self) -> None:
        for name in ("name", "scale_name", "power", "needs_positive", "lowest"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def is_identity(self) -> bool:
        return False

    def forward(self, y: Floats) -> Floats:
        return self.inner.forward(np.clip(y, *self.limits))

    def inverse(self, z: Floats) -> Floats:
        return np.clip(self.inner.inverse(z), *self.limits)

    def log_slope(self, y: Floats) -> Floats:
        return self.inner.log_slope(np.clip(y, *self.limits))

    def __str__(self) -> str:
        low, high = self.limits
        return f"{self.inner}, within {low:g} and {high:g}"
