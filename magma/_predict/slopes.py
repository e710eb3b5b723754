"""The distribution of the rate of change between each individual's consecutive inputs.

Differences of Gaussians are Gaussian, so without a transform it is exact. Under a transform or
another likelihood, it is that of the differences of joint draws. One Gaussian under a power has
quicker ways to its quantiles, and under a logarithm to its variances too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, rows_of, starts_of
from .._model.transforms import Log, Transform
from .._passes.workers import Workers
from .batches import Batch, SortedRows, covariances
from .distribution import Blend, Distribution
from .draws import Draws, Sampling, Values, collect, output_draws, quantile_of_sorted
from .mixtures import Joint
from .row_pairs import RowPairs, is_power, log_normal_variances, quantiles_of_differences


class Steps(NamedTuple):
    """Pairs of consecutive rows of a forecast, by individual and then by input."""

    left: Ints
    right: Ints
    widths: Floats
    owners: Ints

    @classmethod
    def of(cls, rows: SortedRows, owners: Ints) -> Steps:
        is_within = np.diff(owners[rows.order]) == 0
        left = rows.order[:-1][is_within]
        right = rows.order[1:][is_within]
        return cls(left, right, rows.inputs[right] - rows.inputs[left], owners[left])

    def slopes(self, values: Floats) -> Floats:
        """Of values whose last axis has the forecast's rows."""
        return (values[..., self.right] - values[..., self.left]) / self.widths

    def batches(self, per_row: int = 0) -> Iterator[Batch]:
        """Whose rows are the steps."""
        in_order = np.arange(len(self.owners), dtype=np.float64)
        return SortedRows.of(self.owners, in_order).batches(per_row=per_row)

    def ends(self, batch: Batch) -> Batch:
        """The same individuals, with the rows of the forecast that their steps join."""
        rows = np.hstack([self.left[batch.rows], self.right[batch.rows[:, -1:]]])
        return batch._replace(rows=rows)


def slopes(
    parent: Distributions, rows: SortedRows, steps: Steps, sampling: Sampling
) -> Distributions:
    if isinstance(parent, Blend) and all(member.is_linear for member in parent.members):
        members = tuple(_exact_slopes(member, rows, steps) for member in parent.members)
        return Blend(members, parent.weights)
    if isinstance(parent, Blend) and _is_gaussian_under_a_power(parent):
        if parent.members[0].transform == Log():
            return LogNormalSlopes(parent, steps, sampling)
        return PowerSlopes(parent, steps, sampling)
    return SampledSlopes(parent, steps, sampling)


def _is_gaussian_under_a_power(blend: Blend) -> bool:
    member, *others = blend.members
    if others or type(member) is not Distribution or not is_power(member.transform):
        return False
    return len(member.mixture.means) == 1 and member.marginals.df is None


def _exact_slopes(parent: Distribution, rows: SortedRows, steps: Steps) -> Distribution:
    means = steps.slopes(parent.mixture.means)
    variances = np.zeros_like(means)
    starts = starts_of(rows.counts - 1)
    for batch in rows.batches():
        widths = np.diff(rows.inputs[batch.rows])
        own_rows = starts[batch.individuals, None] + np.arange(widths.shape[1])
        for places, component, matrices in covariances(parent, batch):
            diagonal = matrices.diagonal(0, 1, 2)
            of_steps = diagonal[:, 1:] + diagonal[:, :-1] - 2 * matrices.diagonal(1, 1, 2)
            # A component that could not be factored has no probability, and is left at zero.
            variances[component, own_rows[places]] = np.fmax(of_steps, 0) / widths[places] ** 2
    mixture = parent.mixture._replace(means=means, variances=variances)
    return Distribution(mixture, steps.owners, Transform(), _SlopeSource(parent, rows, steps))


@dataclass(frozen=True, eq=False)
class _SlopeSource:
    """The covariances of exact slopes."""

    parent: Distribution
    rows: SortedRows
    steps: Steps

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        for batch in self.rows.batches(members):
            all_widths = np.diff(self.rows.inputs[batch.rows])
            for places, component, matrices in covariances(self.parent, batch):
                widths = all_widths[places]
                of_steps = np.diff(np.diff(matrices, axis=1), axis=2)
                of_steps /= widths[:, :, None] * widths[:, None, :]
                no_noise = np.zeros(widths.size)
                yield Joint(batch.individuals[places], component, of_steps.ravel(), no_noise)

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        """The harmonic mean of those at the two ends of each step."""
        df = self.parent.marginals.df
        if df is None:
            return None
        counts = self.rows.counts - 1
        own = rows_of(starts_of(counts)[members], counts[members])
        return 2 / (1 / df[self.steps.left[own]] + 1 / df[self.steps.right[own]])


@dataclass(frozen=True, eq=False)
class SampledSlopes:
    """It answers as a `Blend` does. Its mean is exact. For all else it makes the same draws again,
    so that its memory does not grow with their number."""

    parent: Distributions
    steps: Steps
    sampling: Sampling

    @property
    def members(self) -> tuple[Distribution, ...]:
        """Those beneath the slopes, which know the individuals' clusters."""
        return self.parent.members

    @cached_property
    def mean(self) -> Floats:
        return self.steps.slopes(self.parent.mean)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        variance = np.empty(len(self.mean))
        for rows, draws in self._draws():
            # NumPy's own variance would copy all the draws into double precision.
            draws -= draws.mean(axis=2, keepdims=True, dtype=np.float64)
            squares = np.einsum("mns,mns->mn", draws, draws, dtype=np.float64)
            variance[rows] = squares / self.sampling.n_samples
            del draws  # before the next batch is made
        return self.mean, variance

    def quantiles(self, levels: Sequence[float]) -> Floats:
        found = np.empty((len(levels), len(self.steps.owners)))
        for rows, draws in self._draws():
            draws.sort()
            found[:, rows] = [quantile_of_sorted(draws, level) for level in levels]
        return found

    def tail(self, y: Floats, side: int) -> Floats:
        chance = np.empty(len(y))
        for rows, draws in self._draws():
            limits = y[rows, None].astype(np.float32)
            chance[rows] = np.mean(side * draws <= side * limits, axis=2)
        return chance

    def log_density(self, y: Floats) -> Floats:
        """A kernel density estimate, with Silverman's bandwidth."""
        from scipy.special import logsumexp

        n = self.sampling.n_samples
        density = np.empty(len(y))
        for rows, draws in self._draws():
            draws.sort()
            spread = (quantile_of_sorted(draws, 0.75) - quantile_of_sorted(draws, 0.25)) / 1.349
            spread = np.where(spread > 0, spread, draws.std(axis=2, dtype=np.float64))
            bandwidth = np.maximum(0.9 * n**-0.2 * spread, 1e-100)
            distances = (draws - y[rows, None]) / bandwidth[:, :, None]
            total = logsumexp(-0.5 * distances**2, axis=2)
            density[rows] = total - np.log(n * bandwidth * math.sqrt(2 * math.pi))
        return density

    def crps(self, y: Floats) -> Floats:
        """E |X − y| − ½ E |X − X′|, of which the second is a weighted sum of the sorted draws."""
        n = self.sampling.n_samples
        weights = (2 * np.arange(n) + 1 - n) / n**2
        score = np.empty(len(y))
        for rows, draws in self._draws():
            draws.sort()
            errors = draws - y[rows, None]
            score[rows] = np.abs(errors).mean(axis=2) - errors @ weights
        return score

    def covariance(self, individual: int, rows: Ints) -> Floats:
        ((_, draws),) = self.select(individual, rows)._draws()
        return np.atleast_2d(np.cov(draws[0], bias=True))

    def sample(self, n: int, random: np.random.Generator, workers: Workers) -> Floats:
        return self.steps.slopes(self.parent.sample(n, random, workers).T).T

    def select(self, individual: int, rows: Ints) -> SampledSlopes:
        left = self.steps.left[rows]
        right = self.steps.right[rows]
        kept = np.union1d(left, right)
        owners = np.zeros_like(rows)
        widths = self.steps.widths[rows]
        steps = Steps(kept.searchsorted(left), kept.searchsorted(right), widths, owners)
        return replace(self, parent=self.parent.select(individual, kept), steps=steps)

    def in_cluster(self, cluster: int) -> SampledSlopes:
        return replace(self, parent=self.parent.in_cluster(cluster))

    def _draws(self) -> Iterator[tuple[Ints, Values]]:
        """The rows (m, n) of each batch, and all their draws (m, n, n_samples)."""
        n_samples, seed = self.sampling
        random = np.random.default_rng(seed)
        for batch in self.steps.batches(per_row=n_samples // 4):
            draws = draws_of_outputs(self, batch, n_samples, random)
            m, n = batch.rows.shape
            yield batch.rows, collect(draws, lambda values, _: values, (m, n, n_samples))


class PowerSlopes(SampledSlopes):
    """Each slope depends on only two rows, so its quantiles need no joint draws."""

    def quantiles(self, levels: Sequence[float]) -> Floats:
        transform = self.members[0].transform
        rises = quantiles_of_differences(self._pairs, transform, levels, self.sampling)
        return rises / self.steps.widths

    @cached_property
    def _pairs(self) -> RowPairs:
        (member,) = self.members
        first, second, between = np.empty((3, len(self.steps.owners)))
        for batch in self.steps.batches():
            for places, _, matrices in covariances(member, self.steps.ends(batch)):
                rows = batch.rows[places]
                variances = matrices.diagonal(0, 1, 2)
                first[rows] = variances[:, :-1]
                second[rows] = variances[:, 1:]
                between[rows] = matrices.diagonal(1, 1, 2)
        (means,) = member.mixture.means
        return RowPairs(
            start=means[self.steps.left],
            rise=means[self.steps.right] - means[self.steps.left],
            start_variance=np.fmax(first, 0),
            rise_variance=np.fmax(first + second - 2 * between, 0),
            covariance=between - first,
        )


class LogNormalSlopes(PowerSlopes):
    """Their covariances have a closed form."""

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        return self.mean, log_normal_variances(self._pairs) / self.steps.widths**2

    def covariance(self, individual: int, rows: Ints) -> Floats:
        own = self.select(individual, rows)
        of_outputs = own.parent.covariance(0, np.arange(len(rows) + 1))
        matrix = own.steps.slopes(own.steps.slopes(of_outputs).T)
        return (matrix + matrix.T) / 2


#: All that a `Forecast` can hold.
Distributions = Blend | SampledSlopes


def draws_of_outputs(
    distributions: Distributions, batch: Batch, n_samples: int, random: np.random.Generator
) -> Iterator[Draws]:
    if isinstance(distributions, Blend):
        yield from output_draws(distributions, batch, n_samples, random)
        return
    steps = distributions.steps
    for draws in draws_of_outputs(distributions.parent, steps.ends(batch), n_samples, random):
        values = _core.step_slopes(draws.values, steps.widths[batch.rows[draws.places]])
        yield draws._replace(values=values)
