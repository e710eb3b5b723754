"""Maps from the user's outputs y to the values z that the Gaussian processes model."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats

_HERMITE_TERMS = 24


class Transform:
    """The identity. Subclasses give the moments of y for a Gaussian z."""

    name = "none"
    needs_positive = False
    #: Outputs at or below this have no density.
    lowest = -math.inf

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, z: Floats) -> Floats:
        return z

    def log_slope(self, y: Floats) -> Floats:
        """log dz/dy"""
        return np.zeros_like(y)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return mean, variance

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        return covariance

    def __str__(self) -> str:
        return self.name


class Log(Transform):
    name = "log"
    needs_positive = True
    lowest = 0.0

    def forward(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse(self, z: Floats) -> Floats:
        return np.exp(z)

    def log_slope(self, y: Floats) -> Floats:
        return -np.log(y)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        expected = np.exp(mean + covariance.diagonal() / 2)
        return np.outer(expected, expected) * np.expm1(covariance)


@dataclass(frozen=True)
class BoxCox(Transform):
    """z = ((y / unit)^power − 1) / power, for a power > 0.

    A negative y keeps its sign (Bickel and Doksum, 1981). That makes the map one-to-one on the
    whole line, so every Gaussian z gives a proper distribution of y, with finite moments.
    """

    power: float
    unit: float
    name = "boxcox"
    needs_positive = True

    def forward(self, y: Floats) -> Floats:
        return (np.sign(y) * np.abs(y / self.unit) ** self.power - 1) / self.power

    def inverse(self, z: Floats) -> Floats:
        base = 1 + self.power * z
        return self.unit * np.sign(base) * np.abs(base) ** (1 / self.power)

    def log_slope(self, y: Floats) -> Floats:
        size = np.maximum(np.abs(y / self.unit), 1e-300)
        return (self.power - 1) * np.log(size) - math.log(self.unit)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        median, spread = self.inverse(mean), np.sqrt(variance)
        first, second = np.zeros((2, *mean.shape))
        for point, weight in zip(*_quadrature(), strict=True):
            deviation = self.inverse(mean + point * spread) - median
            first += weight * deviation
            second += weight * deviation**2
        return median + first, np.maximum(second - first**2, 0)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        """Mehler's formula: Σ_k c_k(a) c_k(b) ρ^k, for the Hermite coefficients c_k of y. The
        last power takes all the variance that the series has left."""
        points, weights = _quadrature()
        spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlation = np.clip(covariance / np.outer(spread, spread), -1, 1)
        values = self.inverse(mean[:, None] + spread[:, None] * points)
        values -= self.inverse(mean)[:, None]
        norms = np.sqrt([float(math.factorial(k)) for k in range(_HERMITE_TERMS)])
        hermite = np.polynomial.hermite_e.hermevander(points, _HERMITE_TERMS - 1) / norms
        coefficients = ((values * weights) @ hermite).T[1:]
        left = self.moments(mean, spread**2)[1] - (coefficients**2).sum(axis=0)
        total = np.zeros_like(covariance)
        for row in [np.sqrt(np.maximum(left, 0)), *coefficients[::-1]]:
            total = (total + np.outer(row, row)) * correlation
        return total

    def __str__(self) -> str:
        return f"boxcox (power {self.power:.3g})"


@functools.cache
def _quadrature() -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(64)
    return points, weights / weights.sum()
