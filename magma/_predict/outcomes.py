"""The distributions of outputs that are not Gaussian about their curves.

In each, the mixture and the transform are the curve's. Given the curve, rows are independent.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._data.outcomes import is_count
from .._data.ragged import Floats, Ints
from .._model.likelihoods import Likelihood
from .._numerics.linalg import softmax
from .._passes.workers import Workers
from .distribution import Distribution
from .mixtures import Marginals

# Where log w is sampled, in units of √(2 / ν). Student's tails come from the small w.
_LOG_PRECISIONS = np.linspace(-30.0, 4.5, 56)
_SUMMED_COUNTS = 64  # on each side of the output, in the CRPS
_LARGEST = 2.0**52


@dataclass(frozen=True, eq=False)
class Student(Distribution):
    """The curve, plus √noise times Student's t: a mixture over w ~ Gamma(ν / 2, ν / 2), in which
    the noise has the variance noise / w."""

    noise: Floats = field(kw_only=True)  # (T)
    degrees_of_freedom: float = field(kw_only=True)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        return self.mixture.means[0], self.mixture.variances[0] + self._noise_variance

    def log_density(self, y: Floats) -> Floats:
        """Beyond the mixture's reach, the curve's own spread no longer matters."""
        nu, squares = self.degrees_of_freedom, (y - self.mixture.means[0]) ** 2
        tail = (
            math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * np.log(np.pi * nu * self.noise)
        )
        tail -= (nu + 1) / 2 * np.log1p(squares / (nu * self.noise))
        is_far, density = squares > self.marginals.variances[4] * nu, super().log_density(y)
        return np.where(is_far, np.maximum(tail, density), density)

    def covariance(self, individual: int, rows: Ints) -> Floats:
        return self.curve.covariance(individual, rows) + np.diag(self._noise_variance[rows])

    def _add_noise(self, deviations: Floats, random: np.random.Generator) -> None:
        errors = random.standard_t(self.degrees_of_freedom, deviations.shape)
        deviations += np.sqrt(self.noise)[:, None] * errors

    def select(self, individual: int, rows: Ints) -> Distribution:
        selected = super().select(individual, rows)
        assert isinstance(selected, Student)
        return replace(selected, noise=self.noise[rows])

    @property
    def _noise_variance(self) -> Floats:
        return self.noise / (1 - 2 / self.degrees_of_freedom)

    @cached_property
    def marginals(self) -> Marginals:
        nu, (means, variances, _, _) = self.degrees_of_freedom, self.mixture
        log_w = _LOG_PRECISIONS[:, None] * math.sqrt(2 / nu)
        variances = variances + self.noise * np.exp(-log_w)
        probabilities = softmax(nu / 2 * (log_w - np.exp(log_w)), axis=0)
        means, owners = np.broadcast_to(means, variances.shape), np.zeros_like(self.owners)
        return Marginals(means, variances, probabilities, owners, self._df(with_noise=True))


@dataclass(frozen=True, eq=False)
class Discrete(Distribution):
    """Binary outputs or counts. Its `log_density` is that of the probability mass."""

    likelihood: Likelihood = field(kw_only=True)

    def _df(self, with_noise: bool) -> Floats | None:
        """The outcome's own chance outweighs the uncertainty in θ. Only `curve` allows for that."""
        return None

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        mean, variance = self.curve.moments
        return mean, self.likelihood.variance(mean, variance)

    def quantile(self, level: float) -> Floats:
        """The least value that has so much probability at or below it, by bisection."""
        if self.likelihood.name == "bernoulli":
            return (1 - self.moments[0] < level).astype(np.float64)
        mean, variance = self.moments
        with np.errstate(over="ignore", invalid="ignore"):  # Cantelli's inequality gives a bracket
            high = np.fmin(np.ceil(mean + np.sqrt(variance * level / (1 - level))), _LARGEST)
            low = (
                np.fmin(np.fmax(np.floor(mean - np.sqrt(variance * (1 - level) / level)), 0), high)
                - 1
            )
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2)) - 2).clip(
                low[rows] + 1, high[rows] - 1
            )
            is_enough = self._at_most(rows, middle) >= level
            high[rows[is_enough]], low[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
        return high

    def log_density(self, y: Floats) -> Floats:
        possible = is_count(y) & ((y <= 1) | (self.likelihood.name != "bernoulli"))
        mass = self.likelihood.tilted(
            np.where(possible, y, 0), self.mixture.means[0], self._variance
        )[0]
        return np.where(possible, np.minimum(mass, 0), -np.inf)

    def crps(self, y: Floats) -> Floats:
        """Σ_k (F(k) − [k ≥ y])². Where that has very many terms, one stands for its neighbours."""
        if self.likelihood.name == "bernoulli":
            p, inside = self.moments[0], np.clip(y, 0, 1)
            return inside * (1 - p) ** 2 + (1 - inside) * p**2 + np.abs(y - inside)
        low, high = self.quantile(1e-3), self.quantile(1 - 1e-3)
        inside = np.clip(y, low, high + 1)
        total, whole = np.abs(y - inside), np.floor(inside)
        below, part = self._at_most(np.arange(len(y)), whole), inside - whole
        total += part * below**2 + (1 - part) * (1 - below) ** 2
        for side, length in ((-1, whole - low), (1, high - whole)):
            growth, done = np.maximum(length / _SUMMED_COUNTS, 1), np.zeros(len(y))
            for step in range(1, _SUMMED_COUNTS + 1):
                rows = np.flatnonzero(done < length)
                if len(rows) == 0:
                    break
                end = np.minimum(
                    np.round(step * growth[rows] ** (step / _SUMMED_COUNTS)), length[rows]
                )
                middle = whole[rows] + side * np.round((done[rows] + 1 + end) / 2)
                total[rows] += (end - done[rows]) * (self._at_most(rows, middle) - (side > 0)) ** 2
                done[rows] = end
        return total

    def covariance(self, individual: int, rows: Ints) -> Floats:
        matrix = self.curve.covariance(individual, rows)
        matrix.flat[:: len(rows) + 1] = self.moments[1][rows]
        return matrix

    def sample(self, n: int, random: np.random.Generator, workers: Workers) -> Floats:
        expected, shape = super().sample(n, random, workers), self.likelihood.shape
        if self.likelihood.name == "bernoulli":
            return (random.random(expected.shape) < expected).astype(np.float64)
        if shape is not None:
            expected *= random.gamma(shape, 1 / shape, expected.shape)
        return np.where(
            expected < _LARGEST, random.poisson(np.minimum(expected, _LARGEST)), expected
        )

    @cached_property
    def _variance(self) -> Floats:
        return np.maximum(self.mixture.variances[0], 1e-14)

    def _at_most(self, rows: Ints, k: Floats) -> Floats:
        """A count is at most k if f lies below a threshold U, which is the logarithm of a Gamma(k +
        1) variable, over a Gamma(r) one divided by r for the negative binomial. The quadrature is
        over the narrower of f and U, where the other's distribution function is smooth."""
        from scipy import special

        mean, spread, r = (
            self.mixture.means[0, rows],
            np.sqrt(self._variance[rows]),
            self.likelihood.shape,
        )
        (points, weights), result = _hermite(), np.empty(len(k))
        narrow = spread**2 < 1 / (k + 1) + (0 if r is None else 1 / r)
        rate = np.exp(np.minimum(mean[narrow, None] + spread[narrow, None] * points, 600))
        shape = k[narrow, None] + 1
        given = (
            special.gammaincc(shape, rate)
            if r is None
            else special.betainc(r, shape, r / (r + rate))
        )
        result[narrow] = given @ weights

        distinct, places = np.unique(k[~narrow] + 1, return_inverse=True)
        if r is None:
            limits = special.gammaincinv(distinct[:, None], special.ndtr(points))
        else:
            limits = r * (
                1 / special.betaincinv(r, distinct[:, None], special.ndtr(points)).clip(1e-290) - 1
            )
        thresholds = np.log(np.maximum(limits, 1e-300))[places]
        result[~narrow] = (
            special.ndtr((thresholds - mean[~narrow, None]) / spread[~narrow, None]) @ weights
        )
        return result


@functools.cache
def _hermite() -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(20)
    return points, weights / weights.sum()
