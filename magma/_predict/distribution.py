"""Forecasts as distributions of the user's outputs: one model's, and a blend of several."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, rows_of, stable_order, starts_of
from .._model.limits import check_covariance
from .._model.transforms import Transform
from .._numerics.linalg import softmax
from .._passes.workers import Workers
from .mixtures import Bracket, Joint, Marginals, Mixture, solve_quantile
from .student import standard_crps, student_multipliers

# With fewer degrees of freedom, no score of a forecast is finite. With more, it is Gaussian.
_DEGREES_OF_FREEDOM = (2.0, 1e12)
_CRPS_POINTS = 48


class Source(Protocol):
    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]: ...

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        """Satterthwaite's, for these individuals' rows end to end; None if θ counts as known."""


@dataclass(frozen=True, eq=False)
class Distribution:
    """One model's forecasts of T rows: a Gaussian mixture, taken back through a transform.

    Where θ is uncertain, each Gaussian becomes Student's t, with its variance for the squared
    scale. Moments and covariances stay those at the estimate of θ.
    """

    mixture: Mixture
    owners: Ints  # (T): each row's individual
    transform: Transform
    source: Source | None  # of the covariances; None for independent rows
    first: int = 0  # the first individual's place in the source

    is_discrete: ClassVar[bool] = False

    @property
    def is_linear(self) -> bool:
        """Whether the outputs are the mixture's own values, with no transform or likelihood."""
        return type(self) is Distribution and self.transform.is_identity

    @property
    def is_gaussian(self) -> bool:
        return self.is_linear and len(self.mixture.means) == 1

    @cached_property
    def curve(self) -> Distribution:
        """For a subclass, which adds a likelihood to it."""
        return Distribution(self.mixture, self.owners, self.transform, self.source, self.first)

    @cached_property
    def probabilities(self) -> Floats:
        """(C, M)"""
        return softmax(self.mixture.log_odds, axis=0)

    @cached_property
    def marginals(self) -> Marginals:
        means, variances, _, _ = self.mixture
        return Marginals(means, variances, self.probabilities, self.owners, self._df())

    def _df(self) -> Floats | None:
        if self.source is None:
            return None
        members = self.first + np.arange(self.mixture.log_odds.shape[1])
        by_individual = self.source.degrees_of_freedom(members)
        if by_individual is None:
            return None
        df = np.empty(len(self.owners))
        df[stable_order(self.owners)] = np.clip(by_individual, *_DEGREES_OF_FREEDOM)
        return df

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        means, variances, _, _ = self.mixture
        if len(means) == 1:
            return self.transform.moments(means[0], variances[0])
        return mixed_moments(
            (self.probabilities[c, self.owners], *self.transform.moments(means[c], variances[c]))
            for c in np.flatnonzero(self.probabilities.any(axis=1))
        )

    def quantile(self, level: float) -> Floats:
        return self.transform.inverse(self.marginals.quantile(level))

    def bracket(self, level: float) -> Bracket:
        """As `Marginals.bracket`, in the outputs' units."""
        low, start, high, unit = self.marginals.bracket(level)
        inverse = self.transform.inverse
        output = inverse(start)
        return Bracket(inverse(low), output, inverse(high), output - inverse(start - unit))

    def cdf(self, rows: Ints | slice, y: Floats, side: int = 1) -> tuple[Floats, Floats]:
        """For some rows, as `Marginals.cdf`."""
        possible = y > self.transform.lowest
        y = np.where(possible, y, 1.0)
        tail, density = self.marginals.take(rows).cdf(self.transform.forward(y), side)
        # All the probability lies above an output that is too low to be possible.
        tail = np.where(possible, tail, side < 0)
        slope = np.exp(self.transform.log_slope(y))
        return tail, possible * density * slope

    def tail(self, y: Floats, side: int) -> Floats:
        """Each row's chance of y or less, or of y or more for the `side` −1."""
        low, high = self.transform.limits or (-np.inf, np.inf)
        is_below = (y < low) | (y == -np.inf)
        is_above = (y > high) | (y == np.inf)
        tail, _ = self.cdf(slice(None), np.where(is_below | is_above, 1.0, y), side)
        if side > 0:
            return np.select([is_below, y >= high], [0.0, 1.0], tail)
        return np.select([is_above, y <= low], [0.0, 1.0], tail)

    def log_density(self, y: Floats) -> Floats:
        possible = np.isfinite(y) & (y > self.transform.lowest)
        y = np.where(possible, y, 1.0)
        z = self.transform.forward(y)
        density = self._log_density(z) + self.transform.log_slope(y)
        for side, bound in _sides_and_bounds(self.transform):
            # A bound has a probability in place of a density, and nothing lies beyond it.
            rows = np.flatnonzero(y == bound)
            tail, _ = self.marginals.take(rows).cdf(z[rows], side)
            density[rows] = np.log(np.maximum(tail, 1e-300))
            possible &= side * y >= side * bound
        return np.where(possible, density, -np.inf)

    def _log_density(self, z: Floats) -> Floats:
        return self.marginals.log_density(z)

    def covariance(self, individual: int, rows: Ints) -> Floats:
        check_covariance(len(rows))
        if self.source is None:
            return np.diag(self.moments[1][rows])
        probabilities = self.probabilities[:, individual]
        members = np.array([self.first + individual])
        total = np.zeros(())
        for _, component, entries, noise in self.source.joint(members, Workers(1)):
            if not probabilities[component]:
                continue
            centre = self.mixture.means[component, rows]
            matrix = entries.reshape(len(rows), -1)
            matrix.flat[:: len(rows) + 1] += noise  # on the diagonal
            own_mean, _ = self.transform.moments(centre, matrix.diagonal())
            offset = own_mean - self.moments[0][rows]
            matrix = self.transform.covariance(centre, matrix) + np.outer(offset, offset)
            total = total + probabilities[component] * matrix
        return total

    def sample(self, n: int, random: np.random.Generator, workers: Workers) -> Floats:
        """(T, n)"""
        means, variances, _, _ = self.mixture
        draws = random.standard_normal((len(self.owners), n))
        if self.source is None:
            return means.T + np.sqrt(variances.T) * draws
        chosen = _choose(self.probabilities, n, random)
        counts = np.bincount(self.owners)
        order = stable_order(self.owners)
        starts = starts_of(counts)
        everyone = self.first + np.arange(len(counts))
        for members, component, matrices, noise in self.source.joint(everyone, workers):
            members = members - self.first
            rows = order[rows_of(starts[members], counts[members])]
            part = draws[rows]
            _core.correlate(matrices, counts[members], noise, chosen[members] == component, part)
            draws[rows] = part
        self.add_noise(draws, np.arange(len(draws)), random)
        df = self.marginals.df
        if df is not None:
            # All the rows of one draw of an individual share one quantile of χ².
            uniform = 1 - random.random((len(counts), n))
            draws *= student_multipliers(uniform[self.owners], df[:, None])
        if len(means) == 1:
            draws += means.T
        else:
            draws += np.take_along_axis(means.T, chosen[self.owners], axis=1)
        return self.draw_outputs(draws, np.arange(len(draws)), random)

    def add_noise(self, deviations: Floats, rows: Ints, random: np.random.Generator) -> None:
        """For a subclass whose noise is not Gaussian. The deviations have the shape of the rows,
        and a last axis of draws."""

    def draw_outputs(self, values: Floats, rows: Ints, random: np.random.Generator) -> Floats:
        """From draws on the transformed scale, which are shaped as for `add_noise`."""
        return self.transform.inverse(values)

    def select(self, individual: int, rows: Ints) -> Distribution:
        means, variances, log_odds, clusters = self.mixture
        mixture = Mixture(means[:, rows], variances[:, rows], log_odds[:, [individual]], clusters)
        owners = np.zeros(len(rows), dtype=np.int64)
        return replace(self, mixture=mixture, owners=owners, first=self.first + individual)


@dataclass(frozen=True, eq=False)
class Blend:
    """A mixture of one or more models' distributions for the same rows."""

    members: tuple[Distribution, ...]
    weights: tuple[float, ...] = (1.0,)  # positive, and adding up to 1

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        if len(self.members) == 1:
            return self.members[0].moments
        return mixed_moments(
            (np.array(weight), *member.moments) for weight, member in self._pairs()
        )

    @property
    def mean(self) -> Floats:
        return self.moments[0]

    def quantiles(self, levels: Sequence[float]) -> Floats:
        return np.array([self.quantile(level) for level in levels])

    def tail(self, y: Floats, side: int) -> Floats:
        total = np.sum([weight * member.tail(y, side) for weight, member in self._pairs()], axis=0)
        return np.minimum(total, 1)

    def quantile(self, level: float) -> Floats:
        if len(self.members) == 1:
            return self.members[0].quantile(level)
        of_members = np.stack([member.bracket(level) for member in self.members], axis=1)
        bracket = Bracket.of_mixture(Bracket(*of_members), np.array(self.weights)[:, None])
        found = solve_quantile(self.cdf, bracket, level)
        for side, bound in _sides_and_bounds(self.members[0].transform):
            # The search only comes near a bound that holds the quantile.
            rows = np.flatnonzero((bracket.low == bound) | (bracket.high == bound))
            tail, _ = self.cdf(rows, np.full(len(rows), bound), side)
            wanted_tail = level if side > 0 else 1 - level
            found[rows[tail >= wanted_tail]] = bound
        return found

    def log_density(self, y: Floats) -> Floats:
        terms = [math.log(weight) + member.log_density(y) for weight, member in self._pairs()]
        return np.logaddexp.reduce(terms)

    def crps(self, y: Floats) -> Floats:
        """∫ (F(x) − [x ≥ y])² dx: in closed form for one Gaussian or Student's t. Else by
        Gauss-Legendre quadrature on each side of y, with x = median + unit · sinh(u) for the tails.
        """
        first, *others = self.members
        if hasattr(first, "crps"):  # A discrete distribution has its own, and is never blended.
            return first.crps(y)
        if not others and first.is_gaussian:
            mean, variance = first.moments
            spread = np.maximum(np.sqrt(variance), 1e-100 * np.abs(y - mean) + 1e-300)
            return spread * standard_crps((y - mean) / spread, first.marginals.df)
        low, median, high = (self.quantile(level) for level in (1e-4, 0.5, 1 - 1e-4))
        unit = np.maximum(np.minimum(high - median, median - low) / 4, 1e-300)
        kink = np.arcsinh((y - median) / unit)
        total = np.zeros(len(y))
        for side, end in ((1, np.minimum(low, y)), (-1, np.maximum(high, y))):
            reach = (np.arcsinh((end - median) / unit) - kink) / 2
            for point, weight in zip(*np.polynomial.legendre.leggauss(_CRPS_POINTS), strict=True):
                u = kink + (1 + point) * reach
                tail, _ = self.cdf(slice(None), median + unit * np.sinh(u), side)
                total += weight * np.abs(reach) * unit * np.cosh(u) * tail**2
        return total

    def covariance(self, individual: int, rows: Ints) -> Floats:
        total = np.zeros(())
        for weight, member in self._pairs():
            offset = member.moments[0][rows] - self.moments[0][rows]
            about_the_mean = member.covariance(individual, rows) + np.outer(offset, offset)
            total = total + weight * about_the_mean
        return total

    def sample(self, n: int, random: np.random.Generator, workers: Workers) -> Floats:
        """(T, n). Each draw of an individual comes from one member."""
        first, *others = self.members
        draws = first.sample(n, random, workers)
        if others:
            n_individuals = first.probabilities.shape[1]
            weights = np.broadcast_to(self.weights, (n_individuals, len(self.weights)))
            chosen = _choose(weights.T, n, random)[first.owners]
            for place, member in enumerate(others, 1):
                np.copyto(draws, member.sample(n, random, workers), where=chosen == place)
        return draws

    def select(self, individual: int, rows: Ints) -> Blend:
        members = tuple(member.select(individual, rows) for member in self.members)
        return Blend(members, self.weights)

    def in_cluster(self, cluster: int) -> Blend:
        """As if every individual were known to be in it."""
        first, *others = self.members
        is_chosen = first.mixture.clusters == cluster
        log_odds = np.where(is_chosen[:, None], first.mixture.log_odds, -np.inf)
        first = replace(first, mixture=first.mixture._replace(log_odds=log_odds))
        return Blend((first, *others), self.weights)

    def cdf(self, rows: Ints | slice, y: Floats, side: int = 1) -> tuple[Floats, Floats]:
        total = np.zeros((2, 1))
        for weight, member in self._pairs():
            total = total + weight * np.array(member.cdf(rows, y, side))
        tail, density = total
        return tail, density

    def _pairs(self) -> Iterator[tuple[float, Distribution]]:
        return zip(self.weights, self.members, strict=True)


def _sides_and_bounds(transform: Transform) -> list[tuple[int, float]]:
    """Any lower and upper bound on the outputs, each with the `side` of the tail that it holds."""
    if transform.limits is None:
        return []
    low, high = transform.limits
    return [(1, low), (-1, high)]


def _choose(probabilities: Floats, n: int, random: np.random.Generator) -> Ints:
    """n draws (M, n) from each column of probabilities (C, M)."""
    chosen = np.zeros((probabilities.shape[1], n), dtype=np.int64)
    if len(probabilities) == 1:
        return chosen
    ends = probabilities.cumsum(axis=0)
    uniform = random.random(chosen.shape) * ends[-1, :, None]
    for end in ends[:-1]:
        chosen += uniform >= end[:, None]
    return chosen


def mixed_moments(components: Iterable[tuple[Floats, Floats, Floats]]) -> tuple[Floats, Floats]:
    """A mixture's mean and variance, from each component's probability, mean and variance. This is
    West's update, which takes one at a time and loses no digits."""
    mean = np.zeros(())
    variance = np.zeros(())
    mass = np.zeros(())
    for probability, own_mean, own_variance in components:
        step = np.where(probability > 0, own_mean - mean, 0)
        fraction = probability / np.maximum(mass + probability, 1e-300)
        within = np.where(probability > 0, probability * own_variance, 0)
        between = mass * fraction * step**2
        variance = variance + within + between
        mean = mean + fraction * step
        mass = mass + probability
    return mean, variance
