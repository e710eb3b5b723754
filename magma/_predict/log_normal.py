"""The difference between two correlated log-normal values, which a slope under a logarithm is.

With z for the first logarithm and d for the rise to the second, the difference is eᶻ (eᵈ − 1). Its
variance has a closed form, but its quantiles have none. They come from a second-order expansion
where that is accurate, and from draws of z and d elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data.ragged import Floats, Ints
from .draws import VALUES_AT_ONCE, Sampling, quantile_of_sorted, sobol_points

# The expansion is checked to twice a quantile's distance, and to at least so many standard
# deviations. Within that reach, a contour may turn by so many radians, and d may move so far.
# Nine errors in ten are then under 0.001 standard deviations, where 256 draws typically err by 0.1.
_LEAST_REACH = 4.0
_MOST_TURN = 1.2
_MOST_MARGIN = 2.4
_ITERATIONS = 4
_PAIRS_AT_ONCE = 1 << 12  # So many stay in the cache.
# Single precision loses a rise that varies less than this, and overflows at larger logarithms.
_LEAST_SINGLE_SPREAD = 1e-3
_MOST_SINGLE_LOGARITHM = 50.0


class LogNormalPairs(NamedTuple):
    """The moments (T) of z and of d."""

    start: Floats
    rise: Floats
    start_variance: Floats
    rise_variance: Floats
    covariance: Floats

    def take(self, pairs: Ints | slice) -> LogNormalPairs:
        return LogNormalPairs(*(each[pairs] for each in self))

    @property
    def determinant(self) -> Floats:
        return np.fmax(self.start_variance * self.rise_variance - self.covariance**2, 0)


def variance_of_difference(pairs: LogNormalPairs) -> Floats:
    """The terms are arranged so that a small rise loses no digits."""
    first_mean = np.exp(pairs.start + pairs.start_variance / 2)
    relative_mean = np.expm1(pairs.rise + pairs.rise_variance / 2 + pairs.covariance)
    # Weighting by e²ᶻ leaves eᵈ log-normal, with this mean and variance.
    log_mean = pairs.rise + pairs.rise_variance / 2 + 2 * pairs.covariance
    variance = np.exp(2 * log_mean) * np.expm1(pairs.rise_variance)
    mean_square = np.exp(pairs.start_variance) * (variance + np.expm1(log_mean) ** 2)
    return first_mean**2 * np.maximum(mean_square - relative_mean**2, 0)


def quantiles_of_difference(
    pairs: LogNormalPairs, levels: Sequence[float], sampling: Sampling
) -> Floats:
    """(len(levels), T)"""
    from scipy.special import ndtri

    deviates = ndtri(levels)
    reach = np.max(2 * np.abs(deviates), initial=_LEAST_REACH)
    found = np.empty((len(levels), len(pairs.start)))
    is_expanded = np.empty(len(pairs.start), bool)
    for first in range(0, len(pairs.start), _PAIRS_AT_ONCE):
        block = slice(first, first + _PAIRS_AT_ONCE)
        is_expanded[block] = _suits_expansion(pairs.take(block), reach)
        chosen = first + np.flatnonzero(is_expanded[block])
        some = pairs.take(chosen)
        for place, deviate in enumerate(deviates):
            found[place, chosen] = _expanded_quantile(some, deviate)

    random = np.random.default_rng(sampling.seed)
    others = np.flatnonzero(~is_expanded)
    size = max(VALUES_AT_ONCE // sampling.n_samples, 1)
    for first in range(0, len(others), size):
        chosen = others[first : first + size]
        found[:, chosen] = _drawn_quantiles(pairs.take(chosen), levels, sampling.n_samples, random)
    return found


def _expanded_quantile(pairs: LogNormalPairs, deviate: float) -> Floats:
    """The second-order reliability method (Breitung, 1984).

    Standardise z and d. If the contours of the difference were straight, the quantile's contour
    would pass at the distance `deviate` from the centre. Its curvature corrects that distance. The
    contour's nearest point lies along the gradient there, and is found by iteration.
    """
    determinant = pairs.determinant
    rise = pairs.rise
    for _ in range(_ITERATIONS):
        # The gradient in (z, d) is a multiple of (weight, 1).
        weight = 1 - np.exp(-rise)
        along_start = weight * pairs.start_variance + pairs.covariance
        along_rise = weight * pairs.covariance + pairs.rise_variance
        variance = weight * along_start + along_rise
        spread = np.sqrt(variance)
        curvature = determinant * weight * (weight - 1) / (variance * spread)
        distance = deviate + curvature * (0.5 + 0.25 * deviate * curvature)
        step = distance / spread
        rise = pairs.rise + step * along_rise
    return np.exp(pairs.start + step * along_start) * np.expm1(rise)


def _suits_expansion(pairs: LogNormalPairs, reach: float) -> NDArray[np.bool_]:
    """Whether the contours are nearly straight wherever d is within `reach` standard deviations of
    its mean. Where the gradient vanishes the curvature is NaN, and so they are not."""
    margin = reach * np.sqrt(pairs.rise_variance)
    determinant = pairs.determinant
    with np.errstate(all="ignore"):
        least = 1 - np.exp(margin - pairs.rise)
        most = 1 - np.exp(-margin - pairs.rise)
        # A contour bends most at an end, or at or beside the weight where the gradient is shortest.
        shortest = -pairs.covariance / pairs.start_variance
        beside = np.sqrt(determinant / 2) / pairs.start_variance
        weights = np.clip(
            [least, shortest - beside, shortest, shortest + beside, most], least, most
        )
        variances = pairs.start_variance * ((weights - shortest) ** 2 + 2 * beside**2)
        curvatures = determinant * weights * (weights - 1) / (variances * np.sqrt(variances))
    return (reach * np.abs(curvatures).max(axis=0) < _MOST_TURN) & (margin < _MOST_MARGIN)


def _drawn_quantiles(
    pairs: LogNormalPairs, levels: Sequence[float], n_samples: int, random: np.random.Generator
) -> Floats:
    """All the pairs share Sobol's points in the plane, each with its own random signs."""
    from scipy.special import ndtri

    # Each logarithm, less the mean of z, is a combination of two standard Gaussians and of 1.
    rise_spread = np.sqrt(pairs.rise_variance)
    zeros = np.zeros_like(rise_spread)
    shared = np.divide(pairs.covariance, rise_spread, out=zeros.copy(), where=rise_spread > 0)
    own = np.sqrt(np.fmax(pairs.start_variance - shared**2, 0))
    factors = np.array([[shared, own, zeros], [shared + rise_spread, own, pairs.rise]])
    factors[:, :2] *= random.choice([-1, 1], size=(2, len(zeros)))
    points = np.vstack([ndtri(sobol_points(2, n_samples, random)), np.ones(n_samples)])

    largest = np.abs(factors).max() * np.abs(points).sum(axis=0).max()
    is_single = rise_spread.min() > _LEAST_SINGLE_SPREAD and largest < _MOST_SINGLE_LOGARITHM
    dtype = np.float32 if is_single else np.float64
    values = factors.transpose(0, 2, 1).astype(dtype, order="C") @ points.astype(dtype)
    first, second = np.exp(values, out=values)
    second -= first
    second.sort()
    return np.exp(pairs.start) * [quantile_of_sorted(second, level) for level in levels]
