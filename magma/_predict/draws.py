"""Joint draws of individuals' curves, a few at a time, for answers that have no closed form.

This is randomised quasi-Monte Carlo: the draws come from Sobol's points, which fill a space more
evenly than random ones. Many individuals share the same points, so that one matrix product draws
them all. Each has its own random signs, so that their errors do not add up. Unlike those of
`Blend.sample`, the draws are thus not independent, and serve only for each one's own summaries.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.ragged import Floats, Ints
from .._errors import DataError
from .batches import Batch, covariances
from .distribution import Blend, Distribution
from .student import student_multipliers

#: Draws are in single precision where they can be, which halves the time.
Values = NDArray[Any]

MOST_SAMPLES = 1 << 16
_DEFAULT_SAMPLES = (256, 16_384)
# The default number of draws keeps their cost below this, if it can. One draw of n rows costs
# about n (n + 100), and the whole about a fifth of a second.
_DEFAULT_COST = 1 << 33
_DRAWS_IN_A_TAIL = 12

_POINTS_AT_ONCE = 1 << 19
VALUES_AT_ONCE = 1 << 17  # So many stay in the cache.
_BITS = 30
_JITTER = 1e-10
_SINGLE_RANGE = (1e-20, 1e30)  # of sizes that leave room for the arithmetic in single precision
_SINGLE_OUTPUTS = (1e-10, 1e10)  # of spreads that leave room for a transform's long tail too
_LEAST_SPREAD = 1e-3  # as a fraction of the mean. Rounding is then under 1e-4 of the spread.
# Student's multipliers are tabulated at so many values of 2 / df, and so many quantiles.
_STUDENT_LEVELS = 128
_STUDENT_QUANTILES = 2048


class Sampling(NamedTuple):
    n_samples: int  # of each individual
    seed: int


class Draws(NamedTuple):
    """Up to w draws of each of k individuals."""

    places: Ints  # (k): theirs in the batch
    done: Ints  # (k): the number of each one's draws that come before these
    counts: Ints  # (k): how many of the w count
    values: Values  # (k, n, w)


def default_samples(counts: Ints, tail: float = 1.0) -> int:
    """For individuals with so many rows, and a quantile that leaves the probability `tail` out."""
    affordable = _DEFAULT_COST / np.sum(counts * (counts + 100.0))
    power = np.floor(np.log2(np.clip(affordable, *_DEFAULT_SAMPLES)))
    power = max(power, np.ceil(np.log2(_DRAWS_IN_A_TAIL / tail)))
    return min(2 ** int(power), MOST_SAMPLES)


def transformed_draws(
    blend: Blend, batch: Batch, origin: Floats, n_samples: int, random: np.random.Generator
) -> Iterator[Draws]:
    """On the transformed scale, which the members must share, and less an origin (m, n)."""
    for part in _parts(blend, batch, n_samples, random):
        transform = part.member.transform
        for draws in _draw(part, part.means - origin[part.places], random):
            if transform.limits is not None:
                low, high = transform.forward(np.array(transform.limits))
                np.maximum(draws.values, as_single(low - origin[draws.places]), out=draws.values)
                np.minimum(draws.values, as_single(high - origin[draws.places]), out=draws.values)
            yield draws


def output_draws(
    blend: Blend, batch: Batch, n_samples: int, random: np.random.Generator
) -> Iterator[Draws]:
    """In the outputs' own units."""
    means = np.empty(batch.rows.shape)
    for part in _parts(blend, batch, n_samples, random):
        is_single = _suits_single_precision(part)
        means[part.places] = part.means
        offsets = part.means if is_single else np.zeros_like(part.means)
        for draws in _draw(part, offsets, random):
            values = draws.values
            if not is_single:
                values = values + means[draws.places, :, None]
            outputs = part.member.draw_outputs(values, batch.rows[draws.places], random)
            yield draws._replace(values=outputs)


def _suits_single_precision(part: _Part) -> bool:
    """Whether the draws keep their digits beside their means, both before the way back through the
    transform and after it. Whole numbers and bounds must be met exactly."""
    transform = part.member.transform
    if part.member.is_discrete or transform.limits is not None:
        return False
    spreads = np.sqrt(np.fmax(part.covariances.diagonal(0, 1, 2), 0))
    outputs = transform.inverse(part.means)
    rises = transform.inverse(part.means + spreads) - outputs
    least, most = _SINGLE_OUTPUTS
    return bool(
        (spreads >= _LEAST_SPREAD * np.abs(part.means)).all()
        and (rises >= _LEAST_SPREAD * np.abs(outputs)).all()
        and least < rises.min()
        and rises.max() < most
    )


def collect(
    all_draws: Iterable[Draws],
    statistics: Callable[[Values, Ints], Values],
    shape: tuple[int, int, int],
) -> Values:
    """An array (m, q, n_samples) of q statistics of each draw. The function takes the `values`
    and the `places` of some draws, and gives (k, q, w)."""
    result = np.empty(shape, np.float32)
    for places, done, counts, values in all_draws:
        found = np.ascontiguousarray(statistics(values, places), np.float32)
        _core.store_draws(found, places, done, counts, result)
    return result


def quantile_of_sorted(draws: Values, level: float | Floats) -> Floats:
    """Along the last axis, at one level or at one for each row of the draws (m, n). On average, a
    new draw has the chance `level` of lying below it."""
    n = draws.shape[-1]
    position = np.clip(level * (n + 1) - 1, 0, n - 1)
    rank = position.astype(np.int64)
    each: Any = np.arange(len(draws)) if np.ndim(level) else ...
    below = draws[each, rank].astype(np.float64)
    above = draws[each, np.minimum(rank + 1, n - 1)]
    return below + (position % 1) * np.subtract(above, below, where=above > below, out=below * 0)


def as_single(values: Floats) -> Values:
    """(k, n) as (k, n, 1) in single precision, to go with draws."""
    return values.astype(np.float32)[:, :, None]


class _Part(NamedTuple):
    """What k individuals are to draw from one component of a member."""

    member: Distribution
    places: Ints  # (k), as are `done` and `counts`: as in `Draws`. The counts do not rise.
    done: Ints
    counts: Ints
    rows: Ints  # (k, n)
    means: Floats  # (k, n)
    covariances: Floats  # (k, n, n)


def _parts(
    blend: Blend, batch: Batch, n_samples: int, random: np.random.Generator
) -> Iterator[_Part]:
    allotted = _allot(blend, batch, n_samples, random)
    for member, (done, counts) in zip(blend.members, allotted, strict=True):
        for places, component, matrices in covariances(member, batch):
            wanted = counts[component, places]
            if not wanted.any():
                continue
            if wanted.min() < wanted.max():
                # Those who are drawn together should need about as many draws as each other.
                order = np.argsort(-wanted, kind="stable")[: np.count_nonzero(wanted)]
                places = places[order]
                matrices = matrices[order]
            rows = batch.rows[places]
            means = member.mixture.means[component, rows]
            own = (component, places)
            yield _Part(member, places, done[own], counts[own], rows, means, matrices)


def _allot(
    blend: Blend, batch: Batch, n_samples: int, random: np.random.Generator
) -> list[tuple[Ints, Ints]]:
    """Divide each individual's draws among the components, by systematic sampling. For each
    member, this gives the draws (C, m) that come before each component's, and its own."""
    probabilities = [
        weight * member.probabilities[:, batch.individuals]
        for weight, member in zip(blend.weights, blend.members, strict=True)
    ]
    cumulative = np.concatenate(probabilities).cumsum(axis=0)
    offsets = random.random(len(batch.individuals))
    ends = np.floor(n_samples * (cumulative / cumulative[-1]) + offsets).astype(np.int64)
    counts = np.diff(ends, axis=0, prepend=0)
    cuts = np.cumsum([len(each) for each in probabilities[:-1]], dtype=np.int64)
    return list(zip(np.split(ends - counts, cuts), np.split(counts, cuts), strict=True))


def _draw(part: _Part, offsets: Floats, random: np.random.Generator) -> Iterator[Draws]:
    """Draws about `offsets` (k, n) in place of the means, in pieces of a bounded size."""
    from scipy.special import ndtri

    k, n = part.rows.shape
    _check_range(part)
    df = part.member.marginals.df
    # A last column, against a row of ones, lets the product add the offsets too. Student's
    # multipliers must come before them, so they are then added apart.
    signs = 2 * random.integers(2, size=(k, n + 1)).astype(np.float32) - 1
    factors = _core.signed_roots(np.ascontiguousarray(part.covariances), signs, _JITTER)
    if df is None:
        factors[:, :, n] = offsets

    most = int(part.counts.max())
    block = 2 ** int(np.log2(max(_POINTS_AT_ONCE // n, 256)))
    for first in range(0, most, block):
        width = min(block, most - first)
        uniform = sobol_points(n + 1, width, random)
        normal = ndtri(uniform).astype(np.float32)
        normal[n] = 1
        if df is not None:
            levels = np.rint(2 * _STUDENT_LEVELS / df[part.rows]).astype(np.int64)
            multipliers = _student_table(levels, uniform[n])
        done = part.done + first
        counts = np.clip(part.counts - first, 0, width)
        for some in _pieces(counts, n):
            needed = counts[some.start]
            values = factors[some].reshape(-1, n + 1) @ normal[:, :needed]
            values = values.reshape(-1, n, needed)
            part.member.add_noise(values, part.rows[some], random)
            if df is not None:
                values *= multipliers[levels[some], :needed]
                values += as_single(offsets[some])
            yield Draws(part.places[some], done[some], counts[some], values)


def _pieces(counts: Ints, n_rows: int) -> Iterator[slice]:
    """Of the individuals who need any draws, by counts that do not rise."""
    end = np.count_nonzero(counts)
    start = 0
    while start < end:
        size = max(VALUES_AT_ONCE // (n_rows * int(counts[start])), 1)
        yield slice(start, min(start + size, end))
        start += size


def _check_range(part: _Part) -> None:
    variance = part.covariances.diagonal(0, 1, 2).max()
    size = max(np.sqrt(max(variance, 0)), np.abs(part.means).max())
    least, most = _SINGLE_RANGE
    if size and not least < size < most:
        raise DataError(
            f"joint draws need outputs of a size between {least:g} and {most:g}, but these are "
            f"near {size:.1g}: give them in another unit"
        )


def sobol_points(n_dims: int, count: int, random: np.random.Generator) -> Floats:
    """(n_dims, count) in the unit cube, with a random digital shift."""
    digits = _sobol_digits(n_dims, (count - 1).bit_length())[:, :count]
    shift = random.integers(1 << _BITS, size=(n_dims, 1), dtype=np.int32)
    return ((digits ^ shift) + 0.5) / (1 << _BITS)


@functools.lru_cache(maxsize=8)
def _sobol_digits(n_dims: int, log2_count: int) -> NDArray[np.int32]:
    from scipy.stats import qmc

    points = qmc.Sobol(n_dims, scramble=False, bits=_BITS).random_base2(log2_count)
    return np.ascontiguousarray(points.T * (1 << _BITS), dtype=np.int32)


def _student_table(levels: Ints, uniform: Floats) -> Values:
    """For each level of 2 / df that is in use, the multiplier of each draw. All the rows of one
    draw share one quantile of χ², as they do in `Distribution.sample`."""
    quantiles = (uniform * _STUDENT_QUANTILES).astype(np.int64)
    table = np.ones((levels.max() + 1, len(uniform)), np.float32)
    for level in np.flatnonzero(np.bincount(levels.ravel())).tolist():
        if level:
            table[level] = _student_multipliers(level)[quantiles]
    return table


@functools.cache
def _student_multipliers(level: int) -> Floats:
    uniform = (np.arange(_STUDENT_QUANTILES) + 0.5) / _STUDENT_QUANTILES
    return student_multipliers(uniform, np.array(2 * _STUDENT_LEVELS / level))
