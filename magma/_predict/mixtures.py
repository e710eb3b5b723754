"""Densities and quantiles of mixtures of Gaussians, or of Student's t."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints
from .student import standard_cdf, standard_log_density, standard_quantile

_ENTRIES_AT_ONCE = 1 << 15
_SMALLEST_VARIANCE = 1e-280
_MOST_STEPS = 100
# Newton's method squares the error, so after a step this small no further one is worth a pass.
_LAST_STEP = 1e-5  # in standard deviations of the narrowest component


class Mixture(NamedTuple):
    """C Gaussians for each of T targets of M individuals, on the transformed scale."""

    means: Floats  # (C, T)
    variances: Floats  # (C, T)
    log_odds: Floats  # (C, M): the components' log probabilities, up to a constant
    clusters: Ints  # (C): each component's cluster


class Joint(NamedTuple):
    """One component's covariances within each of some individuals, on the transformed scale."""

    members: Ints
    component: int
    matrices: Floats  # end to end, without the noise
    noise: Floats  # for each of their rows


class Bracket(NamedTuple):
    """Where to look for a mixture's quantile in each of T rows. It lies among its components'."""

    low: Floats
    start: Floats
    high: Floats
    unit: Floats  # about the standard deviation of the narrowest component

    @classmethod
    def of_mixture(cls, parts: "Bracket", weights: Floats) -> "Bracket":
        """From the brackets (C, T) of its parts."""
        is_used = weights > 0
        low = parts.low.min(axis=0, where=is_used, initial=np.inf)
        high = parts.high.max(axis=0, where=is_used, initial=-np.inf)
        start = np.clip((weights * parts.start).sum(axis=0), low, high)
        return cls(low, start, high, parts.unit.min(axis=0))


@dataclass(frozen=True)
class Marginals:
    """The distribution of each of T rows alone: a mixture of C components."""

    means: Floats  # (C, T)
    variances: Floats  # (C, T). For Student's t, the squares of its scales.
    probabilities: Floats  # (C, M)
    owners: Ints  # (T): each row's individual
    df: Floats | None  # (T): the components' degrees of freedom, or None for Gaussians

    def take(self, rows: Ints | slice) -> "Marginals":
        df = None if self.df is None else self.df[rows]
        means = _columns(self.means, rows)
        variances = _columns(self.variances, rows)
        return Marginals(means, variances, self.probabilities, self.owners[rows], df)

    def log_density(self, z: Floats) -> Floats:
        density = np.empty(len(z))
        for rows, block in self._blocks():
            with np.errstate(divide="ignore", over="ignore"):
                spreads = block._spreads()
                terms = standard_log_density((z[rows] - block.means) / spreads, block.df)
                terms += np.log(block._weights() / spreads)
            density[rows] = np.logaddexp.reduce(terms, axis=0)
        return density

    def cdf(self, z: Floats, side: int = 1) -> tuple[Floats, Floats]:
        """The probability below z, or above it for the `side` −1; and the density."""
        tail, density = np.empty((2, len(z)))
        # Beyond this a Gaussian's tail underflows, or the square of Student's t overflows.
        reach = 37 if self.df is None else 1e100
        for rows, block in self._blocks():
            spreads = block._spreads()
            weights = block._weights()
            scaled = z[rows] - block.means
            scaled /= spreads
            scaled *= side
            scaled.clip(-reach, reach, out=scaled)
            tail[rows] = np.einsum("ct,ct->t", weights, standard_cdf(scaled, block.df))
            densities = np.exp(standard_log_density(scaled, block.df))
            densities /= spreads
            density[rows] = np.einsum("ct,ct->t", weights, densities)
        return tail, density

    def quantile(self, level: float) -> Floats:
        if len(self.means) == 1:
            return self._own_quantiles(level)[0]
        result = np.empty(len(self.owners))
        for rows, block in self._blocks():
            cdf = partial(_cdf_of_rows, block)
            result[rows] = solve_quantile(cdf, block.bracket(level), level)
        return result

    def bracket(self, level: float) -> Bracket:
        found = np.empty((len(Bracket._fields), len(self.owners)))
        for rows, block in self._blocks():
            own = block._own_quantiles(level)
            parts = Bracket(own, own, own, block._spreads())
            found[:, rows] = Bracket.of_mixture(parts, block._weights())
        return Bracket(*found)

    def _own_quantiles(self, level: float) -> Floats:
        return self.means + standard_quantile(level, self.df) * np.sqrt(self.variances)

    def _spreads(self) -> Floats:
        return np.sqrt(np.maximum(self.variances, _SMALLEST_VARIANCE))

    def _weights(self) -> Floats:
        return _columns(self.probabilities, self.owners)

    def _blocks(self) -> Iterator[tuple[slice, "Marginals"]]:
        """Rows that are few enough to stay in the cache."""
        step = max(_ENTRIES_AT_ONCE // len(self.means), 1)
        for first in range(0, len(self.owners), step):
            rows = slice(first, first + step)
            yield rows, self.take(rows)


def _columns(values: Floats, columns: Ints | slice) -> Floats:
    """Indexing by an array would give a transposed layout, which slows each sum over components."""
    if isinstance(columns, slice):
        return values[:, columns]
    return values.take(columns, axis=1)


def _cdf_of_rows(marginals: Marginals, rows: Ints, z: Floats, side: int) -> tuple[Floats, Floats]:
    return marginals.take(rows).cdf(z, side)


def solve_quantile(
    cdf: Callable[[Ints, Floats, int], tuple[Floats, Floats]], bracket: Bracket, level: float
) -> Floats:
    """Newton's method, within a bracket that it keeps shrinking, and on the smaller tail, which
    keeps its digits. It solves for the tail's Gaussian deviate, which is nearly linear."""
    from scipy.special import ndtri

    if level <= 0.5:
        side = 1
        wanted = ndtri(level)
    else:
        side = -1
        wanted = ndtri(1 - level)
    result = bracket.start.copy()
    rows = np.flatnonzero(bracket.low < bracket.high)  # those that are still unsolved
    low, here, high, unit = (each[rows] for each in bracket)
    for _ in range(_MOST_STEPS):
        if len(rows) == 0:
            break
        tail, density = cdf(rows, here, side)
        deviate = ndtri(tail.clip(1e-300, 1 - 1e-16))
        excess = side * (deviate - wanted)
        low = np.where(excess < 0, here, low)
        high = np.where(excess < 0, high, here)
        step = excess * np.exp(standard_log_density(deviate, None)) / np.maximum(density, 1e-300)
        # A Newton step that leaves the bracket is replaced by bisection.
        newton = here - step
        is_inside = (low <= newton) & (newton <= high)
        following = np.where(is_inside, newton, (low + high) / 2)
        # Between two distant components, the answer may be exact where the density is nil.
        following = np.where(np.abs(excess) < 1e-12, here, following)
        result[rows] = following

        is_near = is_inside & (np.abs(step) < _LAST_STEP * unit) & (np.abs(excess) < _LAST_STEP)
        has_moved = np.abs(following - here) > 1e-15 * np.abs(here)
        left = np.flatnonzero(has_moved & ~is_near)
        rows = rows[left]
        low, here, high, unit = (each[left] for each in (low, following, high, unit))
    return result
