"""Densities and quantiles of Gaussian mixtures.

Each function takes means and variances (C, T), probabilities (C, M), and each row's owner (T).
"""

import math
from collections.abc import Iterator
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


def mixture_quantile(
    means: Floats, variances: Floats, probabilities: Floats, owners: Ints, level: float
) -> Floats:
    if len(means) == 1:
        return means[0] + NormalDist().inv_cdf(level) * np.sqrt(variances[0])
    sign = -1 if level > 0.5 else 1  # the lower tail keeps its digits
    result = np.empty(len(owners))
    for rows in _blocks(means):
        spreads = np.sqrt(np.maximum(variances[:, rows], _SMALLEST_VARIANCE))
        shares = probabilities[:, owners[rows]]
        result[rows] = sign * _solve(sign * means[:, rows], spreads, shares, min(level, 1 - level))
    return result


def _solve(means: Floats, spreads: Floats, probabilities: Floats, level: float) -> Floats:
    """Newton's method on the distribution function, within a bracket that it keeps shrinking."""
    from scipy.special import ndtr

    own = means + NormalDist().inv_cdf(level) * spreads
    low = np.where(probabilities > 0, own, np.inf).min(axis=0)
    high = np.where(probabilities > 0, own, -np.inf).max(axis=0)
    z = np.clip((probabilities * own).sum(axis=0), low, high)
    enough = 1e-12 * (probabilities * spreads).sum(axis=0) + 1e-15 * np.abs(z)
    rows = np.arange(len(z))
    for _ in range(_MOST_STEPS):
        here, spread, probability = z[rows], spreads[:, rows], probabilities[:, rows]
        scaled = np.clip((here - means[:, rows]) / spread, -37, 37)
        excess = (probability * ndtr(scaled)).sum(axis=0) - level
        slope = (probability * np.exp(-0.5 * scaled**2) / spread).sum(axis=0) / math.sqrt(
            2 * math.pi
        )
        below = low[rows] = np.where(excess < 0, here, low[rows])
        above = high[rows] = np.where(excess < 0, high[rows], here)
        newton = here - excess / np.maximum(slope, 1e-300)
        z[rows] = np.where((below <= newton) & (newton <= above), newton, (below + above) / 2)
        rows = rows[np.abs(z[rows] - here) > enough[rows]]
        if len(rows) == 0:
            break
    return z


def _blocks(means: Floats) -> Iterator[slice]:
    step = max(_ENTRIES_AT_ONCE // len(means), 1)
    return (slice(first, first + step) for first in range(0, means.shape[1], step))
