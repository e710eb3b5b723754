"""The distributions of outputs, from those of their curves.

In each, the mixture and the transform are the curve's. Given the curve, rows are independent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from .. import _observations
from .._data.outcomes import is_count
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._numerics.linalg import softmax
from .._observations.discrete import Discrete, take
from .distribution import Distribution, Source, mixed_moments
from .mixtures import Marginals, Mixture

# Where log w is sampled, in units of √(2 / ν). Student's tails come from the small w.
_LOG_PRECISIONS = np.linspace(-30.0, 4.5, 56)
_SUMMED_COUNTS = 64  # on each side of the output, in the CRPS
_LARGEST = 2.0**52


def adds_gaussian_noise(model: FittedModel) -> bool:
    """Whether a request for forecasts should add the noise itself. Otherwise `of_outputs` does."""
    return not isinstance(model.outputs.observation, _observations.Student | Discrete)


def of_outputs(
    model: FittedModel,
    mixture: Mixture,
    owners: Ints,
    source: Source | None,
    noise: Callable[[], Floats],
    trials: Floats | None,
) -> Distribution:
    """For rows that have any `trials`, and whose noise variances that function would give."""
    observation = model.outputs.observation
    curve = mixture, owners, model.outputs.transform, source
    if isinstance(observation, Discrete):
        return WholeNumbers(*curve, observation=observation, trials=trials)
    if isinstance(observation, _observations.Student):
        return HeavyTailed(*curve, noise=noise(), degrees_of_freedom=observation.shape)
    return Distribution(*curve)


@dataclass(frozen=True, eq=False)
class HeavyTailed(Distribution):
    """The curve, plus √noise times Student's t: a mixture over w ~ Gamma(ν / 2, ν / 2), in which
    the noise has the variance noise / w."""

    noise: Floats = field(kw_only=True)  # (T)
    degrees_of_freedom: float = field(kw_only=True)

    @cached_property
    def marginals(self) -> Marginals:
        nu, (means, variances, _, _) = self.degrees_of_freedom, self.mixture
        log_w = _LOG_PRECISIONS[:, None] * math.sqrt(2 / nu)
        variances = variances + self.noise * np.exp(-log_w)
        probabilities = softmax(nu / 2 * (log_w - np.exp(log_w)), axis=0)
        means, owners = np.broadcast_to(means, variances.shape), np.zeros_like(self.owners)
        return Marginals(means, variances, probabilities, owners, self._df())

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        if self.transform.is_identity:
            noise_variance = self.noise / (1 - 2 / self.degrees_of_freedom)
            return self.mixture.means[0], self.mixture.variances[0] + noise_variance
        rows = self.marginals
        components = zip(rows.probabilities, rows.means, rows.variances, strict=True)
        return mixed_moments(
            (probability, *self.transform.moments(mean, variance))
            for probability, mean, variance in components
        )

    def _log_density(self, z: Floats) -> Floats:
        """Beyond the mixture's reach, the curve's own spread no longer matters."""
        nu, squares = self.degrees_of_freedom, (z - self.mixture.means[0]) ** 2
        tail = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - np.log(np.pi * nu * self.noise) / 2
        tail -= (nu + 1) / 2 * np.log1p(squares / (nu * self.noise))
        is_far = squares > self.marginals.variances[4] * nu
        density = self.marginals.log_density(z)
        return np.where(is_far, np.maximum(tail, density), density)

    def covariance(self, individual: int, rows: Ints) -> Floats:
        """Under a transform, that between two rows leaves out their noise."""
        return _with_diagonal(self.curve.covariance(individual, rows), self.moments[1][rows])

    def add_noise(self, deviations: Floats, rows: Ints, random: np.random.Generator) -> None:
        """Individuals that lie along a first axis share their errors, as they do their points."""
        errors = random.standard_t(self.degrees_of_freedom, deviations.shape[-2:])
        deviations += np.sqrt(self.noise[rows, None]) * errors

    def select(self, individual: int, rows: Ints) -> Distribution:
        selected = super().select(individual, rows)
        assert isinstance(selected, HeavyTailed)
        return replace(selected, noise=self.noise[rows])


@dataclass(frozen=True, eq=False)
class WholeNumbers(Distribution):
    """Binary outputs, successes or counts. Its `log_density` is that of the probability mass."""

    observation: Discrete = field(kw_only=True)
    trials: Floats | None = field(kw_only=True)  # (T)

    is_discrete: ClassVar[bool] = True

    def _df(self) -> Floats | None:
        """The outcome's own chance outweighs the uncertainty in θ. Only `curve` allows for that."""
        return None

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        return self.observation.output_moments(*self.curve.moments, self.trials)

    def quantile(self, level: float) -> Floats:
        """The least value that has so much probability at or below it, by bisection."""
        mean, variance = self.moments
        largest = np.minimum(self.observation.largest(self.trials), _LARGEST)
        with np.errstate(over="ignore", invalid="ignore"):  # Cantelli's inequality gives a bracket.
            high = np.fmin(np.ceil(mean + np.sqrt(variance * level / (1 - level))), largest)
            low = np.fmax(np.floor(mean - np.sqrt(variance * (1 - level) / level)), 0)
        low = np.fmin(low, high) - 1
        while len(rows := np.flatnonzero(high - low > 1)):
            # The middle is geometric, since a count's tail is long.
            middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2)) - 2)
            middle = middle.clip(low[rows] + 1, high[rows] - 1)
            is_enough = self._at_most(rows, middle) >= level
            high[rows[is_enough]] = middle[is_enough]
            low[rows[~is_enough]] = middle[~is_enough]
        return high

    def tail(self, y: Floats, side: int) -> Floats:
        # An output is y or more unless it is at most the whole number before y.
        k = np.floor(y) if side > 0 else np.ceil(y) - 1
        at_most = self._at_most(np.arange(len(y)), k.clip(0, _LARGEST))
        at_most = np.where(k < 0, 0, at_most.clip(0, 1))
        return at_most if side > 0 else 1 - at_most

    def log_density(self, y: Floats) -> Floats:
        possible = is_count(y) & (y <= self.observation.largest(self.trials))
        y = np.where(possible, y, 0)
        mass = self.observation.tilted(y, self.trials, self.mixture.means[0], self._variance)[0]
        return np.where(possible, np.minimum(mass, 0), -np.inf)

    def crps(self, y: Floats) -> Floats:
        """Σ_k (F(k) − [k ≥ y])². Where that has very many terms, one stands for its neighbours."""
        low, high = np.zeros(len(y)), self.observation.largest(self.trials) + np.zeros(len(y))
        if high.max() > _SUMMED_COUNTS:
            low, high = self.quantile(1e-3), self.quantile(1 - 1e-3)
        inside = np.clip(y, low, high + 1)
        whole = np.floor(inside)
        below, fraction = self._at_most(np.arange(len(y)), whole), inside - whole
        total = np.abs(y - inside) + fraction * below**2 + (1 - fraction) * (1 - below) ** 2
        total += self._squared_tail(whole, -1, whole - low)
        return total + self._squared_tail(whole, 1, high - whole)

    def _squared_tail(self, start: Floats, side: int, length: Floats) -> Floats:
        """The sum of the tail's squared probability, over `length` whole numbers on one side of
        `start`. The steps grow geometrically, so that there are never too many."""
        total, done = np.zeros((2, len(start)))
        growth = np.maximum(length / _SUMMED_COUNTS, 1)
        for step in range(1, _SUMMED_COUNTS + 1):
            rows = np.flatnonzero(done < length)
            if len(rows) == 0:
                break
            end = np.round(step * growth[rows] ** (step / _SUMMED_COUNTS))
            end = np.minimum(end, length[rows])
            middle = start[rows] + side * np.round((done[rows] + 1 + end) / 2)
            total[rows] += (end - done[rows]) * (self._at_most(rows, middle) - (side > 0)) ** 2
            done[rows] = end
        return total

    def covariance(self, individual: int, rows: Ints) -> Floats:
        matrix = self.curve.covariance(individual, rows)
        if self.trials is not None:
            matrix *= np.outer(self.trials[rows], self.trials[rows])
        return _with_diagonal(matrix, self.moments[1][rows])

    def draw_outputs(self, values: Floats, rows: Ints, random: np.random.Generator) -> Floats:
        expected = self.transform.inverse(values).reshape(rows.size, -1)
        outputs = self.observation.draw(expected, take(self.trials, rows.ravel()), random)
        return outputs.reshape(values.shape)

    def select(self, individual: int, rows: Ints) -> Distribution:
        selected = super().select(individual, rows)
        assert isinstance(selected, WholeNumbers)
        return replace(selected, trials=take(self.trials, rows))

    @cached_property
    def _variance(self) -> Floats:
        return np.maximum(self.mixture.variances[0], 1e-14)

    def _at_most(self, rows: Ints, k: Floats) -> Floats:
        mean, variance = self.mixture.means[0, rows], self._variance[rows]
        return self.observation.cdf(k, take(self.trials, rows), mean, variance)


def _with_diagonal(matrix: Floats, diagonal: Floats) -> Floats:
    np.fill_diagonal(matrix, diagonal)
    return matrix
