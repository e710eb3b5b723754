"""The difference between two rows that are Gaussian under a logarithm or a Box-Cox power.

On that scale, let z be the first row and d the rise to the second. With g for the way back to the
outputs, the difference is g(z + d) − g(z). Its quantiles have no closed form. They come from a
second-order expansion where that is accurate, and from draws of z and d elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._data.ragged import Floats, Ints
from .._model.transforms import Bounded, BoxCox, Log, Transform
from .draws import VALUES_AT_ONCE, Sampling, Values, quantile_of_sorted, sobol_points

# The expansion is checked to twice a quantile's distance, and to at least so many standard
# deviations. Within that reach, a contour may turn by so many radians, and the logarithm of the
# ratio of g's slopes at the two rows may range so widely. Nine errors in ten are then under 0.001
# standard deviations, where 256 draws typically err by 0.1.
_LEAST_REACH = 4.0
_MOST_TURN = 1.2
_MOST_RANGE = 4.8
_ITERATIONS = 4
_PAIRS_AT_ONCE = 1 << 12  # So many stay in the cache.
# Single precision loses a rise that varies by less than this fraction of the values beside it.
_LEAST_SINGLE_SPREAD = 2e-4
_SINGLE_OUTPUTS = (1e-20, 1e30)
_FURTHEST_DRAW = 6.5  # in standard deviations


class RowPairs(NamedTuple):
    """The moments (T) of z and of d."""

    start: Floats
    rise: Floats
    start_variance: Floats
    rise_variance: Floats
    covariance: Floats

    def take(self, pairs: Ints | slice) -> RowPairs:
        return RowPairs(*(each[pairs] for each in self))

    @property
    def determinant(self) -> Floats:
        return np.fmax(self.start_variance * self.rise_variance - self.covariance**2, 0)


def is_power(transform: Transform) -> bool:
    """Whether it is a logarithm or a Box-Cox power, at least between any straight ends."""
    if type(transform) is Bounded:
        transform = transform.inner
    return type(transform) in (Log, BoxCox)


def log_normal_variances(pairs: RowPairs) -> Floats:
    """Of eᶻ (eᵈ − 1). The terms are arranged so that a small rise loses no digits."""
    first_mean = np.exp(pairs.start + pairs.start_variance / 2)
    relative_mean = np.expm1(pairs.rise + pairs.rise_variance / 2 + pairs.covariance)
    # Weighting by e²ᶻ leaves eᵈ log-normal, with this mean and variance.
    log_mean = pairs.rise + pairs.rise_variance / 2 + 2 * pairs.covariance
    variance = np.exp(2 * log_mean) * np.expm1(pairs.rise_variance)
    mean_square = np.exp(pairs.start_variance) * (variance + np.expm1(log_mean) ** 2)
    return first_mean**2 * np.maximum(mean_square - relative_mean**2, 0)


def quantiles_of_differences(
    pairs: RowPairs, transform: Transform, levels: Sequence[float], sampling: Sampling
) -> Floats:
    """(len(levels), T)"""
    from scipy.special import ndtri

    deviates = ndtri(levels)
    reach = np.max(2 * np.abs(deviates), initial=_LEAST_REACH)
    found = np.empty((len(levels), len(pairs.start)))
    is_expanded = np.empty(len(pairs.start), bool)
    for first in range(0, len(pairs.start), _PAIRS_AT_ONCE):
        block = slice(first, first + _PAIRS_AT_ONCE)
        is_expanded[block] = _suits_expansion(pairs.take(block), transform, reach)
        chosen = first + np.flatnonzero(is_expanded[block])
        some = pairs.take(chosen)
        for place, deviate in enumerate(deviates):
            found[place, chosen] = _expanded_quantile(some, transform, deviate)

    random = np.random.default_rng(sampling.seed)
    others = np.flatnonzero(~is_expanded)
    is_single = _suits_single_precision(pairs.take(others), transform)
    size = max(VALUES_AT_ONCE // sampling.n_samples, 1)
    for dtype, alike in ((np.float32, others[is_single]), (np.float64, others[~is_single])):
        for first in range(0, len(alike), size):
            chosen = alike[first : first + size]
            draws = _drawn_rows(pairs.take(chosen), sampling.n_samples, dtype, random)
            starts, rises = transform.inverse(draws)
            rises -= starts
            rises.sort()
            for place, level in enumerate(levels):
                found[place, chosen] = quantile_of_sorted(rises, level)
    return found


def _expanded_quantile(pairs: RowPairs, transform: Transform, deviate: float) -> Floats:
    """The second-order reliability method (Breitung, 1984).

    Standardise z and d. If the contours of the difference were straight, the quantile's contour
    would pass at the distance `deviate` from the centre. Its curvature corrects that distance. The
    contour's nearest point lies along the gradient there, and is found by iteration.
    """
    power = transform.power
    determinant = pairs.determinant
    start = pairs.start
    rise = pairs.rise
    for _ in range(_ITERATIONS):
        # The gradient in (z, d) is a multiple of (1 − ratio, 1).
        ratio = _ratio_of_slopes(start, rise, power)
        along_start = (1 - ratio) * pairs.start_variance + pairs.covariance
        along_rise = (1 - ratio) * pairs.covariance + pairs.rise_variance
        variance = (1 - ratio) * along_start + along_rise
        spread = np.sqrt(variance)
        bend = ratio * (ratio * _convexity(start + rise, power) - _convexity(start, power))
        curvature = determinant * bend / (variance * spread)
        distance = deviate + curvature * (0.5 + 0.25 * deviate * curvature)
        start = pairs.start + distance / spread * along_start
        rise = pairs.rise + distance / spread * along_rise
    return transform.inverse(start + rise) - transform.inverse(start)


def _ratio_of_slopes(start: Floats, rise: Floats, power: float) -> Floats:
    """g′(z) / g′(z + d)"""
    if power == 0:
        return np.exp(-rise)
    return (1 + power * rise / (1 + power * start)) ** (1 - 1 / power)


def _convexity(z: Floats, power: float) -> Floats | float:
    """g″(z) / g′(z)"""
    if power == 0:
        return 1.0
    return (1 - power) / (1 + power * z)


def _suits_expansion(pairs: RowPairs, transform: Transform, reach: float) -> NDArray[np.bool_]:
    """Whether g is smooth and the contours are nearly straight, wherever z and d are within `reach`
    standard deviations of their means. Where the gradient vanishes the curvature is NaN."""
    sides = np.array([[-reach], [reach]])
    starts = pairs.start + sides * np.sqrt(pairs.start_variance)
    rises = pairs.rise + sides * np.sqrt(pairs.rise_variance)
    low, high = _smooth_range(transform)
    is_smooth = low < starts[0] + np.minimum(rises[0], 0)
    is_smooth &= starts[1] + np.maximum(rises[1], 0) < high

    power = transform.power
    determinant = pairs.determinant
    with np.errstate(all="ignore"):
        at_corners = _ratio_of_slopes(starts[:, None], rises[None], power)
        least = at_corners.min(axis=(0, 1))
        most = at_corners.max(axis=(0, 1))
        # A contour bends most at an end, or at or beside the ratio where the gradient is shortest.
        shortest = 1 + pairs.covariance / pairs.start_variance
        beside = np.sqrt(determinant / 2) / pairs.start_variance
        ratios = np.clip([least, shortest - beside, shortest, shortest + beside, most], least, most)
        variances = pairs.start_variance * ((ratios - shortest) ** 2 + 2 * beside**2)
        # This is the bend of `_expanded_quantile` in terms of the ratio, at the lowest z.
        bends = ratios * (ratios ** np.divide(1, 1 - power) - 1) * _convexity(starts[0], power)
        curvatures = determinant * bends / (variances * np.sqrt(variances))
        is_straight = reach * np.abs(curvatures).max(axis=0) < _MOST_TURN
        return is_smooth & is_straight & (np.log(most / least) < _MOST_RANGE)


def _smooth_range(transform: Transform) -> tuple[float, float]:
    """The values of z between which g is one power."""
    low = -1 / transform.power if transform.power else -np.inf
    high = np.inf
    if isinstance(transform, Bounded):
        high = float(transform.inner.forward(np.array(transform.ceiling)))
        if transform.floor > 0:
            low = float(transform.inner.forward(np.array(transform.floor)))
    return low, high


def _drawn_rows(
    pairs: RowPairs, n_samples: int, dtype: DTypeLike, random: np.random.Generator
) -> Values:
    """(2, T, n_samples): z and z + d. The pairs share Sobol's points in the plane, and each has its
    own random signs."""
    from scipy.special import ndtri

    # Each of the two rows is a combination of two standard Gaussians and of 1.
    rise_spread = np.sqrt(pairs.rise_variance)
    shared = pairs.covariance / np.where(rise_spread > 0, rise_spread, np.inf)
    own = np.sqrt(np.fmax(pairs.start_variance - shared**2, 0))
    end = pairs.start + pairs.rise
    factors = np.array([[shared, own, pairs.start], [shared + rise_spread, own, end]])
    factors[:, :2] *= random.choice([-1, 1], size=(2, len(end)))
    points = np.vstack([ndtri(sobol_points(2, n_samples, random)), np.ones(n_samples)])

    return factors.transpose(0, 2, 1).astype(dtype, order="C") @ points.astype(dtype)


def _suits_single_precision(pairs: RowPairs, transform: Transform) -> NDArray[np.bool_]:
    """Whether the draws stay in its range, and their differences keep their digits."""
    rise_spread = np.sqrt(pairs.rise_variance)
    spread = np.sqrt(pairs.start_variance) + rise_spread
    largest = np.abs(pairs.start) + np.abs(pairs.rise) + _FURTHEST_DRAW * spread
    least, most = _SINGLE_OUTPUTS
    has_digits = rise_spread > _LEAST_SINGLE_SPREAD * (1 + largest)
    is_large_enough = np.abs(transform.inverse(pairs.start)) > least
    return has_digits & is_large_enough & (transform.inverse(largest) < most)
