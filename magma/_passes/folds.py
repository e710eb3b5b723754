"""Forecasting individuals from a mean and a covariance that were learned without them."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, owners
from .._model.parameters import Parameters
from .._model.posteriors import hyper_posteriors
from .._numerics.caching import cached_property
from ..kernels import Constant
from ..kernels._compiled import CompiledKernel
from .costs import pass_costs
from .learning import Block, Learner, MeanCurves, principal_changes
from .passes import Passes
from .prepare import known_part
from .workers import split

N_FOLDS = 3
# An individual is cut twice: after this fraction of its rows, and at everyone's median input. The
# first cut alone would reward a model for knowing where a series ends.
_GIVEN_FRACTION = 0.7


class HeldOut(NamedTuple):
    """Forecasts of T rows, on the modelled scale."""

    errors: Floats
    variances: Floats


class _Fold(NamedTuple):
    """One fold's individuals, each once for each cut that leaves it rows on both sides."""

    block: Block
    whole: Panel  # with the residuals about the other folds' mean
    given: Panel
    targets: Panel
    rows: Ints  # (T): the targets'
    members: Ints  # (T): each one's individual
    cuts: Ints  # (T)
    zeros: _core.Features  # for every row


class _Change(NamedTuple):
    """What the other folds would change in a fold's covariance, if the kernel were worth nothing:
    the products of these shapes, less those of the first `n_negative`."""

    shapes: Floats  # (N, R)
    n_negative: int
    n_individuals: int  # who have taught it


class Folds:
    """Cross-validation over the individuals of some passes, with the kernels held. Their panel
    carries any scales. Forecasts are made at a scale of 1, which changes only their variances."""

    def __init__(self, passes: Passes, parameters: Parameters, learner: Learner) -> None:
        self.passes = passes
        self.learner = learner
        panel = passes.panel
        # The individuals are in the order of their groups and lengths, so the folds are alike.
        labels = np.arange(len(panel)) % N_FOLDS
        means = _means_without_each(passes, parameters, labels)
        inputs = panel.x[panel.rows(), 0]
        middle = np.partition(inputs, (len(inputs) - 1) // 2)[(len(inputs) - 1) // 2]
        self._folds = []
        for number in range(N_FOLDS):
            block = learner.block(panel.select(np.flatnonzero(labels == number)), means)
            self._folds.append(_cut(block, number, middle))

        # For each of the T rows that are forecast: its individual, which of the two cuts it
        # follows, and a weight that makes each individual count once under each cut.
        self.individuals: Ints = np.concatenate(
            [N_FOLDS * fold.members + number for number, fold in enumerate(self._folds)]
        )
        self.cuts: Ints = np.concatenate([fold.cuts for fold in self._folds])
        counts = np.concatenate([fold.targets.counts for fold in self._folds])
        self.weights: Floats = 1 / counts.repeat(counts)
        self.parameters = parameters

    def at(self, theta: Floats) -> Folds:
        """The same folds and means, under another noise."""
        other = copy.copy(self)
        other.parameters = replace(self.parameters, theta=theta)
        for name in ("_sums", "_changes", "_noises"):
            vars(other).pop(name, None)
        return other

    @property
    def total(self) -> Floats:
        """H of all these individuals, about the mean that they all give."""
        return self._sums[:, N_FOLDS].sum(axis=0)

    def forecast(self, worth: float) -> HeldOut:
        """With a kernel that is worth so many individuals: ν, which may be infinite."""
        numbers = [number for number, fold in enumerate(self._folds) if len(fold.rows)]
        parts = [self._forecast(number, worth) for number in numbers]
        return HeldOut(*map(np.concatenate, zip(*parts, strict=True)))

    def squared_errors(self, forecasts: HeldOut) -> Floats:
        """(cuts, individuals): each one's mean, in the outputs' own units."""
        transform = self.passes.outputs.transform
        modelled = self._modelled_outputs
        expected, _ = transform.moments(modelled - forecasts.errors, forecasts.variances)
        squares = self.weights * (expected - transform.inverse(modelled)) ** 2
        return np.array(
            [np.bincount(self.individuals, squares * (self.cuts == cut)) for cut in (0, 1)]
        )

    def excess_of_lines(self, worth: float) -> Floats:
        """(1 + d, 1 + d): how much more the held-out individuals' levels and slopes vary than a
        learned covariance says.

        It fits the chance correlations between its individuals' levels and their noise, and so
        takes levels to be better known than they are. That hardly touches a forecast. But an effect
        is a difference in levels or slopes, and its interval would be too narrow.
        """
        parts = [self._line_scores(number, worth) for number in range(N_FOLDS)]
        scores, informations = map(np.concatenate, zip(*parts, strict=True))
        # For a score s with the information J, an excess X gives E s sᵀ = J + J X J.
        root, _ = _core.pivoted_cholesky(informations.mean(axis=0), 1e-10)
        to_whitened = np.linalg.pinv(root)
        whitened = scores @ to_whitened.T
        variances, directions = np.linalg.eigh(whitened.T @ whitened / len(whitened))
        directions = to_whitened.T @ directions
        return (directions * np.maximum(variances - 1, 0)) @ directions.T

    @cached_property
    def _sums(self) -> Floats:
        """H, by fold and then by estimate of the mean."""
        theta = self.parameters.theta
        return np.array([self.learner.sums(fold.block, theta) for fold in self._folds])

    @cached_property
    def _changes(self) -> list[_Change]:
        found = []
        for number, fold in enumerate(self._folds):
            n_others = len(self.passes) - len(fold.whole)
            of_others = self._sums[:, number].sum(axis=0) - self._sums[number, number]
            changes, directions = principal_changes(of_others / n_others)
            shapes = fold.block.features @ (directions * np.sqrt(np.abs(changes)))
            found.append(_Change(shapes, int((changes < 0).sum()), n_others))
        return found

    @cached_property
    def _noises(self) -> list[Floats]:
        """Of each fold's rows."""
        found = []
        for fold in self._folds:
            noise = self.passes.over(fold.whole).noise(self.parameters)
            if fold.whole.noise_offsets is not None:
                noise += fold.whole.noise_offsets
            found.append(noise)
        return found

    def _change(self, number: int, worth: float) -> _core.MeanCovariance:
        """For the core, in the place that K̂ has in other forecasts."""
        if worth == math.inf or self._changes[number].shapes.size == 0:
            return _core.MeanCovariance(self._folds[number].zeros)
        shapes, n_negative, n_individuals = self._changes[number]
        weight = n_individuals / (worth + n_individuals)
        return _core.MeanCovariance(_by_row(weight**0.5 * shapes), n_negative=n_negative)

    @cached_property
    def _kernel_tables(self) -> list[Floats | None]:
        """The kernel at each fold's distinct inputs, where looking it up is the quicker. The
        noise plays no part in it."""
        space = self.parameters.space
        tables: list[Floats | None] = []
        for fold in self._folds:
            panel = fold.whole
            inputs = panel.x[fold.block.first_rows]
            is_small = len(inputs) ** 2 < panel.counts @ panel.counts
            if is_small and panel.groups is None:
                tables.append(
                    space.program.matrix(space.values(self.parameters.theta), inputs, inputs)
                )
            else:
                tables.append(None)
        return tables

    def _table(self, number: int, worth: float) -> _core.MeanCovariance:
        """The kernel plus the `_change`, to be looked up."""
        block = self._folds[number].block
        table = self._kernel_tables[number]
        assert table is not None
        if worth < math.inf:
            shapes, n_negative, n_individuals = self._changes[number]
            at_inputs = shapes[block.first_rows]
            weights = np.full(at_inputs.shape[1], n_individuals / (worth + n_individuals))
            weights[:n_negative] *= -1
            table = table + (at_inputs * weights) @ at_inputs.T
        return _core.MeanCovariance.on_nodes(table, _core.Features.local(len(table), block.labels))

    def _for_core(self, panel: Panel) -> tuple[_core.Program, Floats]:
        theta = self.learner.theta_of(panel, self.parameters.theta)
        return self.parameters.space.for_core(theta, None)

    def _forecast(self, number: int, worth: float) -> HeldOut:
        fold = self._folds[number]
        is_tabulated = self._kernel_tables[number] is not None
        covariance = self._table(number, worth) if is_tabulated else self._change(number, worth)
        everyone = fold.given
        if is_tabulated:
            everyone = everyone.changed(noise_factors=self._noises[number], noise_offsets=None)

        def work(chunk: slice) -> tuple[Floats, Floats]:
            given = everyone.select(chunk)
            targets = fold.targets.select(chunk)
            kernel = _unit_noise(given.n_dims) if is_tabulated else self._for_core(given)
            mean, variance, _, _ = _core.condition(
                given, targets, *kernel, fold.zeros, covariance, "new"
            )
            return mean, variance

        costs = pass_costs(fold.given.counts + fold.targets.counts, self.learner.n_features)
        parts = self.passes.workers.map(work, split(costs))
        mean, variance = map(np.concatenate, zip(*parts, strict=True))
        variance += self._noises[number][fold.rows]
        if fold.whole.scale is not None:
            variance *= fold.whole.scale[fold.members]
        return HeldOut(fold.whole.residuals[fold.rows] - mean, variance)

    def _line_scores(self, number: int, worth: float) -> tuple[Floats, Floats]:
        """Lᵀ Ψ⁻¹ r (M, 1 + d) and Lᵀ Ψ⁻¹ L (M, 1 + d, 1 + d), for the columns L of the lines."""
        fold = self._folds[number]
        whole = fold.whole
        ordered = whole.select(np.argsort(whole.counts, kind="stable"))
        lines = self.learner.lines(whole.x)
        solved = np.zeros(lines.shape[::-1])
        for line, alpha in zip(lines.T, solved, strict=True):
            _core.score(
                ordered.changed(residuals=line.copy()),
                *self._for_core(ordered),
                fold.zeros,
                np.ones((len(whole), 1)),
                marginal=self._change(number, worth),
                order=0,
                alpha=alpha,
            )
        scores = np.add.reduceat(solved.T * whole.residuals[:, None], whole.starts)
        if whole.scale is not None:
            scores /= np.sqrt(whole.scale)[:, None]
        return scores, np.add.reduceat(solved.T[:, :, None] * lines[:, None], whole.starts)

    @cached_property
    def _modelled_outputs(self) -> Floats:
        parts = []
        for fold in self._folds:
            panel = fold.block.panel
            unshifted = panel.changed(x=panel.x + self.passes.scales.shift)
            parts.append((panel.residuals + known_part(unshifted, self.passes.outputs))[fold.rows])
        return np.concatenate(parts)


def _cut(block: Block, number: int, middle: float) -> _Fold:
    whole = block.panel.changed(residuals=block.residuals[:, number].copy(), covariates=None)
    by_fraction = (_GIVEN_FRACTION * whole.counts + 1e-9).astype(np.int64)
    by_input = np.add.reduceat(whole.x[:, 0] <= middle, whole.starts, dtype=np.int64)
    n_given = np.concatenate([by_fraction, by_input])
    cases = np.flatnonzero((n_given > 0) & (n_given < np.tile(whole.counts, 2)))
    cases = cases[np.argsort(n_given[cases], kind="stable")]
    cuts, members = np.divmod(cases, len(whole))
    chosen = whole.select(members)
    given = chosen.changed(counts=n_given[cases])
    n_later = chosen.counts - given.counts
    targets = chosen.changed(starts=chosen.starts + given.counts, counts=n_later)
    case_of_row = owners(n_later)
    zeros = _by_row(np.zeros((len(whole.x), 1)))
    rows = targets.rows()
    return _Fold(block, whole, given, targets, rows, members[case_of_row], cuts[case_of_row], zeros)


@cache
def _unit_noise(n_dims: int) -> tuple[_core.Program, Floats]:
    """A kernel of 0, and a noise variance of 1 for the rows' factors to multiply."""
    compiled = CompiledKernel(Constant(0.0), n_dims)
    return compiled.program, compiled.values(noise=1.0)[None]


def _by_row(table: Floats) -> _core.Features:
    return _core.Features.table(table, np.arange(len(table), dtype=np.int32))


def _means_without_each(passes: Passes, parameters: Parameters, labels: Ints) -> MeanCurves:
    """An estimate without each fold, and a last from everyone. With the mean of all, a fold's
    residuals would be partly known from the others', since they add up to zero."""
    by_fold = passes.over(passes.panel.changed(memberships=np.eye(N_FOLDS)[labels]))
    space, theta = parameters.mean_space, parameters.mean_theta
    basis = passes.nodes(space).choose(theta)
    pooled = by_fold.pool(parameters, basis)
    by_group = [pooled[first : first + N_FOLDS] for first in range(0, len(pooled), N_FOLDS)]

    estimates = []
    for left_out in range(N_FOLDS + 1):
        statistics = [
            reduce(add, (part for fold, part in enumerate(parts) if fold != left_out))
            for parts in by_group
        ]
        posteriors = hyper_posteriors(statistics, space, theta, passes.outputs)
        estimates.append([posterior.coefficients() for posterior in posteriors])
    return MeanCurves(basis, [np.column_stack(each) for each in zip(*estimates, strict=True)])
