"""Densities and quantiles of Gaussian mixtures.

Each function takes means and variances (C, T), probabilities (C, M), and each row's owner (T).
"""

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints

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


def mixture_log_density(
    means: Floats, variances: Floats, probabilities: Floats, owners: Ints, z: Floats
) -> Floats:
    density = np.empty(len(z))
    for rows in _blocks(means):
        variance = np.maximum(variances[:, rows], _SMALLEST_VARIANCE)
        with np.errstate(divide="ignore", over="ignore"):
            squares = (z[rows] - means[:, rows]) ** 2 / variance
            terms = np.log(probabilities[:, owners[rows]]) - 0.5 * (
                np.log(2 * np.pi * variance) + squares
            )
        density[rows] = np.logaddexp.reduce(terms, axis=0)
    return density


def mixture_cdf(
    means: Floats, variances: Floats, probabilities: Floats, owners: Ints, z: Floats, side: int = 1
) -> tuple[Floats, Floats]:
    """The probability below z, or above it for the `side` −1; and the density."""
    from scipy.special import ndtr

    tail, density = np.empty((2, len(z)))
    for rows in _blocks(means):
        spreads = np.sqrt(np.maximum(variances[:, rows], _SMALLEST_VARIANCE))
        scaled = np.clip(side * (z[rows] - means[:, rows]) / spreads, -37, 37)
        shares = probabilities[:, owners[rows]]
        tail[rows] = (shares * ndtr(scaled)).sum(axis=0)
        density[rows] = (shares * np.exp(-0.5 * scaled**2) / spreads).sum(axis=0)
    return tail, density / math.sqrt(2 * math.pi)


def mixture_quantile(
    means: Floats, variances: Floats, probabilities: Floats, owners: Ints, level: float
) -> Floats:
    if len(means) == 1:
        return means[0] + NormalDist().inv_cdf(level) * np.sqrt(variances[0])
    result = np.empty(len(owners))
    for block in _blocks(means):
        m, v, owner = means[:, block], variances[:, block], owners[block]

        def cdf(
            rows: Ints, z: Floats, side: int, m: Floats = m, v: Floats = v, owner: Ints = owner
        ) -> tuple[Floats, Floats]:
            return mixture_cdf(m[:, rows], v[:, rows], probabilities, owner[rows], z, side)

        own = m + NormalDist().inv_cdf(level) * np.sqrt(v)
        result[block] = solve_quantile(cdf, own, probabilities[:, owner], level)
    return result


def solve_quantile(
    cdf: Callable[[Ints, Floats, int], tuple[Floats, Floats]],
    own: Floats,
    shares: Floats,
    level: float,
) -> Floats:
    """A mixture's quantile, from those of its components (C, T), which bracket it. Newton's method,
    within a bracket that it keeps shrinking, and on the smaller tail, which keeps its digits."""
    side, tail = (1, level) if level <= 0.5 else (-1, 1 - level)
    low = np.where(shares > 0, own, np.inf).min(axis=0)
    high = np.where(shares > 0, own, -np.inf).max(axis=0)
    z, rows = np.clip((shares * own).sum(axis=0), low, high), np.flatnonzero(low < high)
    for _ in range(_MOST_STEPS):
        if len(rows) == 0:
            break
        here = z[rows]
        found, density = cdf(rows, here, side)
        excess = side * (found - tail)
        below = low[rows] = np.where(excess < 0, here, low[rows])
        above = high[rows] = np.where(excess < 0, high[rows], here)
        newton = here - excess / np.maximum(density, 1e-300)
        z[rows] = np.where((below <= newton) & (newton <= above), newton, (below + above) / 2)
        rows = rows[
            (np.abs(excess) > 1e-9 * tail) & (np.abs(z[rows] - here) > 1e-15 * np.abs(here))
        ]
    return z


def _blocks(means: Floats) -> Iterator[slice]:
    step = max(_ENTRIES_AT_ONCE // len(means), 1)
    return (slice(first, first + step) for first in range(0, means.shape[1], step))
