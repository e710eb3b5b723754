"""Questions about an individual's whole curve: its peak, its crossings, and a band that holds it.

Each reduces every joint draw to a number or two. Transforms are monotone, so where the members
share one, the draws stay on its scale, and only the answers go back through it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.ragged import Floats, Ints
from .._model.transforms import Transform
from .batches import Batch, SortedRows
from .distribution import Blend
from .draws import (
    VALUES_AT_ONCE,
    Draws,
    Sampling,
    Values,
    as_single,
    collect,
    quantile_of_sorted,
    transformed_draws,
)
from .slopes import Distributions, draws_of_outputs

_TABULATED_TAILS = 256


class Peaks(NamedTuple):
    """For each of M individuals: an estimate, and the two ends of its interval."""

    rows: Ints  # (3, M): the rows of the forecast at whose inputs the peak lies
    heights: Floats  # (3, M)


def peaks(
    distributions: Distributions,
    rows: SortedRows,
    lowest: bool,
    level: float,
    sampling: Sampling,
    may_be_smoother: bool,
) -> Peaks:
    """If the curves `may_be_smoother` than their draws, the heights' intervals allow for that."""
    drawer = _Drawer(distributions, rows, sampling)
    extreme = np.min if lowest else np.max
    tails = ((1 - level) / 2, (1 + level) / 2)
    centres = drawer.centres()
    own_limits = None
    if may_be_smoother:
        (own_limits,) = drawer.quantiles([tails[1] if lowest else tails[0]])

    def height_and_place(values: Values, places: Ints) -> Values:
        height = extreme(values, axis=1, keepdims=True)
        return np.concatenate([height, _first_true(values == height)], axis=1)

    shape = (3, len(rows.counts))
    found = Peaks(np.empty(shape, np.int64), np.empty(shape))
    for batch in drawer.batches():
        origin = extreme(centres[batch.rows], axis=1, keepdims=True)
        at_each_row = np.broadcast_to(origin, batch.rows.shape)
        statistics = drawer.statistics(batch, at_each_row, height_and_place, 2)

        at_or_before = _cumulative_shares(statistics[:, 1], batch.rows.shape[1])
        places = np.transpose([(at_or_before < each).sum(axis=1) for each in (0.5, *tails)])
        found.rows[:, batch.individuals] = np.take_along_axis(batch.rows, places, axis=1).T

        heights = np.sort(statistics[:, 0])
        if own_limits is None:
            ends = np.array([quantile_of_sorted(heights, tail) for tail in tails])
        elif lowest:
            # A trough is the peak of the curve turned upside down.
            ends = -_allowing_for_smoother(
                -heights[:, ::-1], origin - own_limits[batch.rows], level
            )
            ends = ends[::-1]
        else:
            ends = _allowing_for_smoother(heights, own_limits[batch.rows] - origin, level)
        found.heights[0, batch.individuals] = _mean_outputs(drawer.scale, origin, heights)
        found.heights[1:, batch.individuals] = drawer.scale.inverse(origin.T + ends)
    return found


def _mean_outputs(scale: Transform, origin: Floats, heights: Values) -> Floats:
    """(m), from draws (m, S) less an origin. They go in pieces, as a transform makes copies."""
    size = max(VALUES_AT_ONCE // heights.shape[1], 1)
    pieces = (slice(first, first + size) for first in range(0, len(heights), size))
    return np.hstack([scale.inverse(origin[some] + heights[some]).mean(axis=1) for some in pieces])


def _allowing_for_smoother(heights: Values, own_limits: Floats, level: float) -> Floats:
    """(2, m): an interval for each peak, from its sorted draws and its rows' lower limits (m, n).

    The data may not tell a rough curve from a smooth one with more noise, and the rough one peaks
    higher. So the draws overstate the height by an unknown amount. That is at most their excess
    over a curve whose rows rise and fall as one, since no correlations give a lower peak (Fréchet's
    bound). The height is thus partially identified, and this is the interval of Imbens and Manski
    (2004, Econometrica 72), which holds its level whatever the amount is.
    """
    from scipy.special import ndtri

    tail = (1 - level) / 2
    lower = quantile_of_sorted(heights, tail)
    upper = quantile_of_sorted(heights, 1 - tail)
    excess = np.fmax(lower - own_limits.max(axis=1), 0)
    spread = (upper - lower) / (2 * ndtri(1 - tail))
    # A height near one extreme is seldom missed at the other. So as the excess grows, each end may
    # leave out more, up to twice as much. This is their equation, solved for the excess.
    tails = np.linspace(tail, 2 * tail, _TABULATED_TAILS, endpoint=False)
    excesses = ndtri(level + tails) + ndtri(tails)
    own_tails = np.interp(excess / np.fmax(spread, 1e-300), excesses, tails)
    lower = quantile_of_sorted(heights, own_tails) - excess
    return np.array([lower, quantile_of_sorted(heights, 1 - own_tails)])


def crossings(
    distributions: Distributions, rows: SortedRows, values: Floats, below: bool, sampling: Sampling
) -> Floats:
    """For each row, the chance of having reached its value there or at an earlier input."""
    drawer = _Drawer(distributions, rows, sampling)
    alone = distributions.tail(values, 1 if below else -1)
    # Where a row's own chance is 0 or 1, its value may be one that the transform cannot take.
    is_certain = (alone <= 0) | (alone >= 1)
    centres = drawer.centres()
    origins = centres.copy()
    origins[~is_certain] = drawer.scale.forward(values[~is_certain])
    limits = np.where(is_certain, np.where((alone >= 1) == below, np.inf, -np.inf), 0)

    chances = np.empty(len(values))
    for batch in drawer.batches():
        own_limits = as_single(limits[batch.rows])

        def first_passage(draws: Values, places: Ints, limits: Values = own_limits) -> Values:
            return _first_true(draws <= limits[places] if below else draws >= limits[places])

        firsts = drawer.statistics(batch, origins[batch.rows], first_passage, 1)[:, 0]
        sampled = _cumulative_shares(firsts, batch.rows.shape[1])
        # The rows' own chances are exact, and bound that of any of them. So a small one is not 0.
        own = alone[batch.rows]
        bounded = np.clip(sampled, np.maximum.accumulate(own, axis=1), own.cumsum(axis=1))
        chances[batch.rows] = _shared_by_ties(bounded, rows.inputs[batch.rows])
    return chances


def band(
    distributions: Distributions, rows: SortedRows, level: float, sampling: Sampling
) -> tuple[Floats, Floats]:
    """The rows' own intervals are too narrow to hold a whole curve, and Bonferroni's are too wide.
    The band lies a fraction of the way between them, with one fraction for each individual. For a
    Gaussian, that is the mean plus or minus one multiple of the standard deviation."""
    drawer = _Drawer(distributions, rows, sampling)
    tail = (1 - level) / 2
    outer_tail = tail / rows.counts.max()
    lower, upper, least, most = drawer.quantiles([tail, 1 - tail, outer_tail, 1 - outer_tail])
    centres = drawer.centres()
    fractions = np.zeros(len(lower))
    for batch in drawer.batches():
        if batch.rows.shape[1] > 1:
            ends = np.array([each[batch.rows] for each in (lower, upper, least, most)])
            needed = _fractions_needed(drawer, batch, centres[batch.rows], ends)
            fractions[batch.rows] = quantile_of_sorted(np.sort(needed), level)[:, None]
    lower = drawer.scale.inverse(lower - fractions * np.fmax(lower - least, 0))
    upper = drawer.scale.inverse(upper + fractions * np.fmax(most - upper, 0))
    if isinstance(distributions, Blend) and distributions.members[0].is_discrete:
        # A fraction in single precision may fall just short of the whole number that it stands for.
        return np.ceil(lower - 1e-4) + 0.0, np.floor(upper + 1e-4)
    return lower, upper


def _fractions_needed(drawer: _Drawer, batch: Batch, origin: Floats, ends: Floats) -> Values:
    """(m, n_samples): how far towards the outer intervals the band must go to hold each draw."""
    lower, upper, least, most = ends
    # Two ends are equal where they lie on a bound, or on the same whole number.
    lower_unit = 1 / np.fmax(lower - least, 1e-30)
    upper_unit = 1 / np.fmax(most - upper, 1e-30)
    columns = [lower - origin, upper - origin, lower_unit, upper_unit]
    for_core = np.stack(columns, axis=2, dtype=np.float32)

    def fraction(values: Values, places: Ints) -> Values:
        return _core.overshoots(values.astype(np.float32, copy=False), for_core[places])

    return drawer.statistics(batch, origin, fraction, 1)[:, 0].clip(0, 1)


class _Drawer:
    """Draws of some distributions on one `scale`: the members' own transform if they share it, and
    otherwise that of the outputs."""

    def __init__(self, distributions: Distributions, rows: SortedRows, sampling: Sampling) -> None:
        self._distributions = distributions
        self._rows = rows
        self._n_samples = sampling.n_samples
        self._random = np.random.default_rng(sampling.seed)
        self._transformed: Blend | None = None
        self.scale = Transform()
        first, *others = distributions.members
        is_shared = all(each.transform == first.transform for each in others)
        if isinstance(distributions, Blend) and is_shared and not first.is_discrete:
            self._transformed = distributions
            self.scale = first.transform

    def batches(self) -> Iterator[Batch]:
        return self._rows.batches(per_individual=2 * self._n_samples)

    def centres(self) -> Floats:
        """(T): values near the draws, about which single precision keeps its digits."""
        first = self._distributions.members[0]
        if first.is_discrete or not isinstance(self._distributions, Blend):
            return np.zeros(len(self._rows.order))
        likeliest = first.probabilities.argmax(axis=0)[first.owners]
        means = first.mixture.means[likeliest, np.arange(len(likeliest))]
        return first.transform.inverse(means) if self._transformed is None else means

    def quantiles(self, levels: list[float]) -> Floats:
        if self._transformed is None or self.scale.is_identity:
            return self._distributions.quantiles(levels)
        members = tuple(replace(each, transform=Transform()) for each in self._transformed.members)
        found = Blend(members, self._transformed.weights).quantiles(levels)
        if self.scale.limits is None:
            return found
        return found.clip(*self.scale.forward(np.array(self.scale.limits)))

    def statistics(
        self, batch: Batch, origin: Floats, function: Callable[[Values, Ints], Values], count: int
    ) -> Values:
        """As `collect`, for a function of the draws less an origin (m, n)."""
        n_samples = self._n_samples
        if self._transformed is None:
            outputs = draws_of_outputs(self._distributions, batch, n_samples, self._random)
            draws = (_less(each, origin) for each in outputs)
            return collect(draws, function, (len(origin), count, n_samples))
        transformed = transformed_draws(self._transformed, batch, origin, n_samples, self._random)
        return collect(transformed, function, (len(origin), count, n_samples))


def _less(draws: Draws, origin: Floats) -> Draws:
    own = origin[draws.places, :, None].astype(draws.values.dtype)
    return draws._replace(values=draws.values - own)


def _first_true(mask: NDArray[np.bool_]) -> Values:
    """(k, 1, w): the first place along the middle axis that is true, or n if none is. This is
    several times quicker than argmax along that axis."""
    n = mask.shape[1]
    countdown = np.arange(n, 0, -1, dtype=np.min_scalar_type(n))
    return n - (mask.view(np.uint8) * countdown[:, None]).max(axis=1, keepdims=True)


def _cumulative_shares(places: Values, n: int) -> Floats:
    """(m, n): the fraction of each individual's draws (m, S) whose place is each one or earlier."""
    m, n_samples = places.shape
    cells = places.astype(np.int64)
    cells += (n + 1) * np.arange(m)[:, None]
    counts = np.bincount(cells.ravel(), minlength=m * (n + 1)).reshape(m, n + 1)
    return counts[:, :n].cumsum(axis=1) / n_samples


def _shared_by_ties(chances: Floats, inputs: Floats) -> Floats:
    """Rows at the same input all take the chance of the last of them, which is the greatest."""
    is_tied = inputs[:, :-1] == inputs[:, 1:]
    if not is_tied.any():
        return chances
    chances[:, :-1][is_tied] = np.inf
    return np.minimum.accumulate(chances[:, ::-1], axis=1)[:, ::-1]
