"""Forecasting individuals from a mean and a covariance that were learned without them."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints, owners
from .._model.parameters import Parameters
from .._model.posteriors import hyper_posteriors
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
    """Forecasts of T rows, on the modelled scale and about the mean process."""

    errors: Floats
    variances: Floats


class Folds:
    """Cross-validation over the individuals of some passes, with the kernels held. Their panel
    carries any scales."""

    def __init__(self, passes: Passes, parameters: Parameters, learner: Learner) -> None:
        self._passes = passes
        panel = passes.panel
        # The individuals are in the order of their groups and lengths, so the folds are alike.
        labels = np.arange(len(panel)) % N_FOLDS
        means = _means_without_each(passes, parameters, labels)
        blocks = [
            learner.block(panel.select(np.flatnonzero(labels == fold)), means)
            for fold in range(N_FOLDS)
        ]
        sums = np.array([learner.sums(block) for block in blocks])  # by block, and then by mean
        #: H of all these individuals, about the mean that they all give.
        self.total: Floats = sums[:, N_FOLDS].sum(axis=0)

        inputs = np.concatenate([block.panel.x[:, 0] for block in blocks])
        middle = np.partition(inputs, (len(inputs) - 1) // 2)[(len(inputs) - 1) // 2]
        self._folds = []
        for fold, block in enumerate(blocks):
            of_others = sums[:, fold].sum(axis=0) - sums[fold, fold]
            n_others = len(panel) - len(block.panel)
            learned = _Learned(of_others / n_others, n_others)
            self._folds.append(_Fold(passes, parameters, learner, block, fold, learned, middle))

        #: For each of the T rows: its individual, which of the two cuts it follows, and a weight
        #: that makes each individual count once under each cut.
        self.individuals: Ints = np.concatenate(
            [N_FOLDS * each.members + fold for fold, each in enumerate(self._folds)]
        )
        self.cuts: Ints = np.concatenate([each.cuts for each in self._folds])
        self.weights: Floats = np.concatenate([each.weights for each in self._folds])

    def forecast(self, worth: float) -> HeldOut:
        """With a kernel that is worth so many individuals: ν, which may be infinite."""
        parts = [fold.forecast(worth) for fold in self._folds if len(fold.members)]
        return HeldOut(*map(np.concatenate, zip(*parts, strict=True)))

    def excess_of_lines(self, worth: float) -> Floats:
        """(1 + d, 1 + d): how much more the held-out individuals' levels and slopes vary than a
        learned covariance says.

        It fits the chance correlations between its individuals' levels and their noise, and so
        takes levels to be better known than they are. That hardly touches a forecast. But an effect
        is a difference in levels or slopes, and its interval would be too narrow.
        """
        parts = zip(*(fold.line_scores(worth) for fold in self._folds), strict=True)
        scores, informations = map(np.concatenate, parts)
        # For a score s with the information J, an excess X gives E s sᵀ = J + J X J.
        root, _ = _core.pivoted_cholesky(informations.mean(axis=0), 1e-10)
        to_whitened = np.linalg.pinv(root)
        whitened = scores @ to_whitened.T
        variances, directions = np.linalg.eigh(whitened.T @ whitened / len(whitened))
        directions = to_whitened.T @ directions
        return (directions * np.maximum(variances - 1, 0)) @ directions.T

    def squared_errors(self, forecasts: HeldOut) -> Floats:
        """(cuts, individuals): each one's mean, in the outputs' own units."""
        transform = self._passes.outputs.transform
        modelled = np.concatenate([fold.modelled_outputs() for fold in self._folds])
        expected, _ = transform.moments(modelled - forecasts.errors, forecasts.variances)
        squares = self.weights * (expected - transform.inverse(modelled)) ** 2
        return np.array(
            [np.bincount(self.individuals, squares * (self.cuts == cut)) for cut in (0, 1)]
        )


class _Learned(NamedTuple):
    change: Floats  # H / M
    n_individuals: int  # M


class _Fold:
    """One fold's individuals, each once for each cut that leaves it rows on both sides."""

    def __init__(
        self,
        passes: Passes,
        parameters: Parameters,
        learner: Learner,
        block: Block,
        fold: int,
        learned: _Learned,
        middle: float,
    ) -> None:
        self._passes = passes
        self._space = parameters.space
        self._learner = learner
        self._prepared = block.panel
        panel = block.panel.changed(residuals=block.residuals[:, fold].copy(), covariates=None)

        self._whole = panel
        by_fraction = (_GIVEN_FRACTION * panel.counts + 1e-9).astype(np.int64)
        by_input = np.add.reduceat(panel.x[:, 0] <= middle, panel.starts, dtype=np.int64)
        n_given = np.concatenate([by_fraction, by_input])
        cases = np.flatnonzero((n_given > 0) & (n_given < np.tile(panel.counts, 2)))
        cases = cases[np.argsort(n_given[cases], kind="stable")]
        cuts, members = np.divmod(cases, len(panel))
        whole = panel.select(members)
        self._given = whole.changed(counts=n_given[cases])
        self._targets = whole.changed(
            starts=whole.starts + self._given.counts, counts=whole.counts - self._given.counts
        )
        self._rows = self._targets.rows()
        case_of_row = owners(self._targets.counts)
        self.members = members[case_of_row]
        self.cuts = cuts[case_of_row]
        self.weights = 1 / self._targets.counts[case_of_row]

        # The forecasts are made at a scale of 1, which changes only their variances.
        self._scale = 1.0 if panel.scale is None else panel.scale[self.members]
        self._noise = passes.over(block.panel).noise(parameters)[self._rows]
        if panel.noise_offsets is not None:
            self._noise += panel.noise_offsets[self._rows]

        changes, directions = principal_changes(learned.change)
        self._n_learned = learned.n_individuals
        self._n_negative = int((changes < 0).sum())
        self._shapes = block.features @ (directions * np.sqrt(np.abs(changes)))
        self._every_row = np.arange(len(panel.x), dtype=np.int32)
        self._zero = _core.Features.table(np.zeros((len(panel.x), 1)), self._every_row)

    def _change(self, worth: float) -> _core.MeanCovariance:
        """The change in the covariance. It takes the place that K̂ has in other forecasts."""
        weight = self._n_learned / (worth + self._n_learned)
        if weight == 0 or self._shapes.size == 0:
            return _core.MeanCovariance(self._zero)
        shapes = _core.Features.table(weight**0.5 * self._shapes, self._every_row)
        return _core.MeanCovariance(shapes, n_negative=self._n_negative)

    def line_scores(self, worth: float) -> tuple[Floats, Floats]:
        """Lᵀ Ψ⁻¹ r (M, 1 + d) and Lᵀ Ψ⁻¹ L (M, 1 + d, 1 + d), for the columns L of the lines."""
        whole = self._whole
        ordered = whole.select(np.argsort(whole.counts, kind="stable"))
        program, values = self._space.for_core(self._learner.theta_of(ordered), None)
        lines = self._learner.lines(whole.x)
        solved = np.zeros(lines.shape[::-1])
        for line, alpha in zip(lines.T, solved, strict=True):
            _core.score(
                ordered.changed(residuals=line.copy()),
                program,
                values,
                self._zero,
                np.ones((len(whole), 1)),
                marginal=self._change(worth),
                order=0,
                alpha=alpha,
            )
        scores = np.add.reduceat(solved.T * whole.residuals[:, None], whole.starts)
        if whole.scale is not None:
            scores /= np.sqrt(whole.scale)[:, None]
        return scores, np.add.reduceat(solved.T[:, :, None] * lines[:, None], whole.starts)

    def forecast(self, worth: float) -> HeldOut:
        change = self._change(worth)

        def work(chunk: slice) -> tuple[Floats, Floats]:
            given = self._given.select(chunk)
            program, values = self._space.for_core(self._learner.theta_of(given), None)
            mean, variance, _, _ = _core.condition(
                given, self._targets.select(chunk), program, values, self._zero, change, "new"
            )
            return mean, variance

        chunks = split(pass_costs(self._given.counts + self._targets.counts, self._shapes.shape[1]))
        parts = zip(*self._passes.workers.map(work, chunks), strict=True)
        mean, variance = map(np.concatenate, parts)
        errors = self._given.residuals[self._rows] - mean
        return HeldOut(errors, self._scale * (variance + self._noise))

    def modelled_outputs(self) -> Floats:
        panel = self._prepared
        unshifted = panel.changed(x=panel.x + self._passes.scales.shift)
        return (panel.residuals + known_part(unshifted, self._passes.outputs))[self._rows]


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
