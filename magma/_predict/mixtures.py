"""Densities and quantiles of mixtures of Gaussians, or of Student's t."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints
from .student import standard_cdf, standard_log_density, standard_quantile

_ENTRIES_AT_ONCE = 1 << 17
_SMALLEST_VARIANCE = 1e-280
_MOST_STEPS = 100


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
        means = self.means[:, rows]
        variances = self.variances[:, rows]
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
            scaled = np.clip(side * (z[rows] - block.means) / spreads, -reach, reach)
            tail[rows] = (weights * standard_cdf(scaled, block.df)).sum(axis=0)
            densities = np.exp(standard_log_density(scaled, block.df)) / spreads
            density[rows] = (weights * densities).sum(axis=0)
        return tail, density

    def quantile(self, level: float) -> Floats:
        if len(self.means) == 1:
            return self._own_quantiles(level)[0]
        result = np.empty(len(self.owners))
        for rows, block in self._blocks():
            own = block._own_quantiles(level)
            cdf = partial(_cdf_of_rows, block)
            result[rows] = solve_quantile(cdf, own, block._weights(), level)
        return result

    def _own_quantiles(self, level: float) -> Floats:
        return self.means + standard_quantile(level, self.df) * np.sqrt(self.variances)

    def _spreads(self) -> Floats:
        return np.sqrt(np.maximum(self.variances, _SMALLEST_VARIANCE))

    def _weights(self) -> Floats:
        return self.probabilities[:, self.owners]

    def _blocks(self) -> Iterator[tuple[slice, "Marginals"]]:
        """Rows that are few enough to stay in the cache."""
        step = max(_ENTRIES_AT_ONCE // len(self.means), 1)
        for first in range(0, len(self.owners), step):
            rows = slice(first, first + step)
            yield rows, self.take(rows)


def _cdf_of_rows(marginals: Marginals, rows: Ints, z: Floats, side: int) -> tuple[Floats, Floats]:
    return marginals.take(rows).cdf(z, side)


def solve_quantile(
    cdf: Callable[[Ints, Floats, int], tuple[Floats, Floats]],
    own: Floats,
    weights: Floats,
    level: float,
) -> Floats:
    """A mixture's quantile, from those of its components (C, T), which bracket it. Newton's method,
    within a bracket that it keeps shrinking, and on the smaller tail, which keeps its digits."""
    if level <= 0.5:
        side = 1
        tail = level
    else:
        side = -1
        tail = 1 - level
    low = np.where(weights > 0, own, np.inf).min(axis=0)
    high = np.where(weights > 0, own, -np.inf).max(axis=0)
    z = np.clip((weights * own).sum(axis=0), low, high)
    rows = np.flatnonzero(low < high)  # those that are still unsolved
    for _ in range(_MOST_STEPS):
        if len(rows) == 0:
            break
        here = z[rows]
        found, density = cdf(rows, here, side)
        excess = side * (found - tail)
        below = np.where(excess < 0, here, low[rows])
        above = np.where(excess < 0, high[rows], here)
        low[rows] = below
        high[rows] = above
        # A Newton step that leaves the bracket is replaced by bisection.
        newton = here - excess / np.maximum(density, 1e-300)
        is_inside = (below <= newton) & (newton <= above)
        z[rows] = np.where(is_inside, newton, (below + above) / 2)
        is_inexact = np.abs(excess) > 1e-9 * tail
        has_moved = np.abs(z[rows] - here) > 1e-15 * np.abs(here)
        rows = rows[is_inexact & has_moved]
    return z
