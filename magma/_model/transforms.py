"""Maps from the user's outputs y to the values z that the Gaussian processes model."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._errors import DataError
from .._numerics.points import gauss_hermite

_QUADRATURE_POINTS = 64

_HERMITE_TERMS = 24
_REACH = 7.0  # standard deviations


class Transform:
    """The identity. Subclasses give the moments of y for a Gaussian z."""

    name = "none"
    #: What the transformed values are, for a table of effects.
    scale_name = "output"
    power = 1.0  # Box and Cox's
    needs_positive = False
    #: Outputs at or below this have no density.
    lowest = -math.inf
    #: The bounds that the way back stops at, if there are any.
    limits: tuple[float, float] | None = None

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def is_identity(self) -> bool:
        return self.name == "none"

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

    def error_variance(self, y: Floats, errors: Floats) -> Floats:
        """Of z, for outputs y with these standard errors, by the delta method."""
        return errors**2 * np.exp(2 * self.log_slope(y))

    def check_prior_mean(self, mean: Floats) -> None:
        if self.needs_positive and not (mean > 0).all():
            raise DataError(
                f"transform={self.name!r} needs a positive prior mean, in the outputs' own units, "
                f"but it reaches {mean.min()}"
            )
        if self.limits is not None and (mean != np.clip(mean, *self.limits)).any():
            raise DataError(f"the prior mean must lie within the bounds {self.limits}")

    def __str__(self) -> str:
        return self.name


class ByQuadrature(Transform):
    """One whose moments have no closed form."""

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        median, spread = self.inverse(mean), np.sqrt(variance)
        first, second = np.zeros((2, *mean.shape))
        for point, weight in zip(*gauss_hermite(_QUADRATURE_POINTS), strict=True):
            deviation = self.inverse(mean + point * spread) - median
            first += weight * deviation
            second += weight * deviation**2
        return median + first, np.maximum(second - first**2, 0)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        return _mehler(self, mean, covariance)


class Log(Transform):
    name = "log"
    scale_name = "log"
    power = 0.0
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


class Logit(Transform):
    """The link of a binary output: from a probability to its log odds."""

    name = "logit"
    needs_positive = True
    lowest = 0.0

    def forward(self, y: Floats) -> Floats:
        return np.log(y) - np.log(np.maximum(1 - y, 1e-300))

    def inverse(self, z: Floats) -> Floats:
        return np.exp(-np.logaddexp(0, -z))

    def log_slope(self, y: Floats) -> Floats:
        return np.where(y < 1, -np.log(np.maximum(y * (1 - y), 1e-300)), -np.inf)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """E p and E p (1 − p) are the chances of one success in one trial, and in two."""
        ones, variance = np.ones(len(mean)), np.maximum(variance, 1e-14)
        first, both = (
            np.exp(_core.tilted(ones, n * ones, -np.abs(mean), variance)[0]) for n in (1, 2)
        )
        return np.where(mean > 0, 1 - first, first), np.maximum(first * (1 - first) - both, 0)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        return _mehler(self, mean, covariance)

    def check_prior_mean(self, mean: Floats) -> None:
        super().check_prior_mean(mean)
        if not (mean < 1).all():
            raise DataError(f"the prior mean is a probability here, but it reaches {mean.max()}")


@dataclass(frozen=True)
class BoxCox(ByQuadrature):
    """z = ((y / unit)^power − 1) / power, for a power > 0.

    A negative y keeps its sign (Bickel and Doksum, 1981). That makes the map one-to-one on the
    whole line, so every Gaussian z gives a proper distribution of y, with finite moments.
    """

    power: float = field()  # with no default
    unit: float
    name = "boxcox"
    needs_positive = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale_name", str(self))

    def forward(self, y: Floats) -> Floats:
        return (np.sign(y) * np.abs(y / self.unit) ** self.power - 1) / self.power

    def inverse(self, z: Floats) -> Floats:
        base = 1 + self.power * z
        return self.unit * np.sign(base) * np.abs(base) ** (1 / self.power)

    def log_slope(self, y: Floats) -> Floats:
        size = np.maximum(np.abs(y / self.unit), 1e-300)
        return (self.power - 1) * np.log(size) - math.log(self.unit)

    def __str__(self) -> str:
        return f"boxcox (power {self.power:.3g})"


class Bounded(Transform):
    """Another transform between `floor` and `ceiling`, and its tangents beyond them.

    With a floor above 0, it takes zero and negative outputs. With a finite ceiling, the way back
    grows no faster than a line, so that forecasts with heavy tails have a mean.
    """

    def __init__(self, inner: Transform, floor: float, ceiling: float) -> None:
        self.inner, self.floor, self.ceiling = inner, floor, ceiling
        self.name, self.power, self.needs_positive = inner.name, inner.power, floor == 0
        self.scale_name = inner.scale_name
        self.lowest = inner.lowest if floor == 0 else -math.inf
        # Each bound that there is: its side, y and z there, and dy/dz.
        self._ends = [
            (side, y, float(inner.forward(np.array(y))), math.exp(-inner.log_slope(np.array(y))))
            for side, y in ((-1, floor), (1, ceiling))
            if 0 < y < math.inf
        ]
        limits = {side: z for side, _, z, _ in self._ends}
        self._range = limits.get(-1, -math.inf), limits.get(1, math.inf)

    def _clipped(self, y: Floats) -> Floats:
        return np.clip(y, self.floor or -math.inf, self.ceiling)

    def forward(self, y: Floats) -> Floats:
        inside = self._clipped(y)
        return self.inner.forward(inside) + (y - inside) * np.exp(self.inner.log_slope(inside))

    def inverse(self, z: Floats) -> Floats:
        y = self.inner.inverse(np.clip(z, *self._range))
        for side, _, end, slope in self._ends:
            y = y + side * slope * np.maximum(side * (z - end), 0)
        return y

    def log_slope(self, y: Floats) -> Floats:
        return self.inner.log_slope(self._clipped(y))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Most forecasts never come near a bound, and so have the inner transform's moments."""
        spread = np.sqrt(variance)
        reach = (_REACH + 2 * spread) * spread
        low, high = self._range
        is_inside = (low < mean - reach) & (mean + reach < high)
        found = np.empty((2, *mean.shape))
        found[:, is_inside] = self.inner.moments(mean[is_inside], variance[is_inside])
        if not is_inside.all():
            found[:, ~is_inside] = self._moments_near_ends(mean[~is_inside], variance[~is_inside])
        return found[0], found[1]

    def _moments_near_ends(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The lines in closed form, and the part between them by Gauss-Legendre quadrature."""
        from scipy.special import ndtr

        median, spread = self.inverse(mean), np.sqrt(np.maximum(variance, 1e-300))
        first, second = np.zeros((2, *mean.shape))
        for side, y, end, slope in self._ends:
            depth = np.clip(side * (mean - end) / spread, -40, 40)
            level, tilt = y + slope * (mean - end) - median, side * slope * spread
            mass, density = ndtr(depth), _normal_density(depth)
            first += level * mass + tilt * density
            second += (level**2 + tilt**2) * mass + (2 * level - tilt * depth) * tilt * density
        reach = _REACH + 2 * spread  # the square of an exponential moves the mass this far
        low, high = (np.clip((end - mean) / spread, -_REACH, reach) for end in self._range)
        for point, weight in zip(*_legendre(), strict=True):
            u = (high + low) / 2 + point * (high - low) / 2
            deviation = self.inner.inverse(np.clip(mean + u * spread, *self._range)) - median
            term = weight * (high - low) / 2 * _normal_density(u) * deviation
            first += term
            second += term * deviation
        return median + first, np.maximum(second - first**2, 0)

    def covariance(self, mean: Floats, covariance: Floats) -> Floats:
        return _mehler(self, mean, covariance)

    def __str__(self) -> str:
        return str(self.inner)


def _mehler(transform: Transform, mean: Floats, covariance: Floats) -> Floats:
    """Mehler's formula: Σ_k c_k(a) c_k(b) ρ^k, for the Hermite coefficients c_k of y. The
    last power takes all the variance that the series has left."""
    points, weights = gauss_hermite(_QUADRATURE_POINTS)
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = np.clip(covariance / np.outer(spread, spread), -1, 1)
    values = transform.inverse(mean[:, None] + spread[:, None] * points)
    values -= transform.inverse(mean)[:, None]
    norms = np.sqrt([float(math.factorial(k)) for k in range(_HERMITE_TERMS)])
    hermite = np.polynomial.hermite_e.hermevander(points, _HERMITE_TERMS - 1) / norms
    coefficients = ((values * weights) @ hermite).T[1:]
    variance, explained = transform.moments(mean, spread**2)[1], (coefficients**2).sum(axis=0)
    left = variance - explained
    coefficients *= np.sqrt(np.minimum(variance / np.maximum(explained, 1e-300), 1))  # at a kink
    total = np.zeros_like(covariance)
    for row in [np.sqrt(np.maximum(left, 0)), *coefficients[::-1]]:
        total = (total + np.outer(row, row)) * correlation
    return total


def _normal_density(u: Floats) -> Floats:
    return np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)


@functools.cache
def _legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(36)
