"""The passes over individuals with several outputs: scoring for the correlations, and pooling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .. import _core
from .._data.ids import Values, encode, join
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs, stable_order
from .._model.correlations import Correlations
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .._model.limits import check_joint_lengths, check_joint_mean, fewest_nodes, unfactorable
from .._model.scale_prior import ScalePrior
from .._numerics.points import even_points
from .joint_rows import JointPanel, JointRows, training_ids
from .workers import Workers, joined, split

T = TypeVar("T")

_MOST_KNOTS = 40  # on one input, unless there are only a few more distinct inputs
# Knots beyond the training inputs, as fractions of their span, carry the correlations on there.
_MARGINS = np.array([0.05, 0.12, 0.25, 0.5])
_MOST_INPUTS_SORTED = 20_000
# Estimated nanoseconds to prepare one output's rows of a chunk.
_PREPARATION = 1e6
_SCALE_PRIOR = ScalePrior(5.0)
_LEAST_MEAN_SQUARE = 1e-6


class CorrelationScores(NamedTuple):
    """The log-likelihood, with its derivatives as the core's `JointSolver.score` gives them."""

    value: float
    terms: Floats  # (2, P, Q, P, Q)
    noise: Floats  # (2, P, P)


def check_joint_size(panels: list[Panel]) -> None:
    """Before any fit, from each output's training rows."""
    known, codes = encode(join([panel.ids.values for panel in panels]))
    lengths = np.bincount(codes, np.concatenate([panel.counts for panel in panels]))
    check_joint_lengths(lengths.astype(np.int64)[:, None], known.values)
    n_groups = max(0 if panel.groups is None else panel.groups.max() + 1 for panel in panels)
    check_joint_mean(sum(fewest_nodes(panel.x) for panel in panels), int(n_groups))


def training_individuals(model: JointModel) -> tuple[Values, JointPanel]:
    """The IDs of those who have training rows of any output, and those rows."""
    ids = training_ids(model.fits).values
    individuals = JointPanel.trained(model, ids)
    check_joint_lengths(individuals.counts, ids)
    return ids, individuals


def place_knots(fits: tuple[FittedModel, ...]) -> Floats:
    """(G, d): the distinct inputs, or some that spread evenly on a scale halfway between the inputs
    and their ranks. Each in turn is the farthest from those before it."""
    x = np.concatenate([panel.x for fit in fits for panel in fit.training_set.panels])
    low, high = x.min(axis=0), x.max(axis=0)
    if len(x) > _MOST_INPUTS_SORTED:
        x = x[(even_points(_MOST_INPUTS_SORTED, 1)[:, 0] * len(x)).astype(np.int64)]
    knots = np.unique(x, axis=0)
    if len(knots) > _MOST_KNOTS * 1.25:
        ranks = [np.sort(rows).searchsorted(own) for rows, own in zip(x.T, knots.T, strict=True)]
        places = np.transpose(ranks) / len(x) + (knots - low) / np.maximum(high - low, 1e-300)
        if x.shape[1] == 1:
            even = np.linspace(places[0, 0], places[-1, 0], _MOST_KNOTS)
            knots = np.interp(even, places[:, 0], knots[:, 0])[:, None]
        else:
            knots = knots[_farthest_apart(places, 2 * _MOST_KNOTS)]
    if x.shape[1] > 1:
        return knots
    margins = _MARGINS[:, None] * (high - low)
    return np.unique(np.concatenate([low - margins, knots, high + margins]), axis=0)


def _farthest_apart(points: Floats, count: int) -> Ints:
    chosen = [0]
    distances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(distances.argmax()))
    return np.unique(chosen)


def joint_costs(counts: Ints, correlations: Correlations) -> Floats:
    """Estimated nanoseconds to score each individual, which has these counts (M, P) of rows."""
    n = counts.sum(axis=1).astype(np.float64)
    n_features = len(correlations.knots) * correlations.n_terms
    return 3000 + n * (8 * n_features + n * (15 + 0.05 * n_features + 0.03 * n))


class JointScoring:
    """Some training individuals, ready to be scored under any correlations. The mean processes are
    held at those of the outputs' own fits."""

    def __init__(
        self, model: JointModel, individuals: JointPanel, ids: Values, workers: Workers
    ) -> None:
        self._model = model
        self._individuals = individuals
        self._ids = ids
        self._workers = workers
        costs = joint_costs(individuals.counts, model.correlations)
        self.cost = float(costs.sum())  # of one pass, in estimated nanoseconds
        #: (P, P): see `evened_out`.
        self.likeness_of_scales = np.ones((len(model.fits),) * 2)
        self._chunks = split(costs, 1e4 * len(model.fits) + 4 * model.correlations.terms.size)
        rows = JointRows(model, individuals, observed=True, scaled=True)
        self._kernels = rows.kernels
        self._residuals = rows.residuals
        self._rows = {chunk.start: rows.for_core(chunk) for chunk in self._chunks.slices}

    def __len__(self) -> int:
        return len(self._individuals)

    def at(self, terms: Floats, noise: Floats) -> CorrelationScores:
        parts = self._map(_core.JointSolver.score, terms, noise)
        values, by_terms, by_noise = zip(*parts, strict=True)
        return CorrelationScores(sum(values), np.sum(by_terms, axis=0), np.sum(by_noise, axis=0))

    def evened_out(self) -> JointScoring:
        """The same individuals, with a scale for each output that makes them count about alike. The
        model must have no correlations yet.

        Otherwise a few large individuals rule the correlations. The rest then vary less than the
        kernels say, which the likelihood would explain by correlations that are not there.

        Without those scales s, two outputs are less correlated than with them, by the factor
        E √(s s′) / √(E s · E s′). That is the result's `likeness_of_scales`.
        """
        none = self._model.correlations
        squares = np.concatenate(self._map(_core.JointSolver.squares, none.terms, none.noise))
        scales = _SCALE_PRIOR.posterior_scale(self._individuals.counts, squares)
        panels = []
        for panel, own, scale in zip(self._individuals.panels, squares.T, scales.T, strict=True):
            # The scaled rows keep a mean square of 1, unless they have next to no spread at all.
            scale = scale * max(
                np.sum(own / scale) / max(panel.counts.sum(), 1), _LEAST_MEAN_SQUARE
            )
            panels.append(
                panel.changed(scale=scale if panel.scale is None else scale * panel.scale)
            )
        individuals = JointPanel(tuple(panels), self._individuals.groups)
        evened = JointScoring(self._model, individuals, self._ids, self._workers)
        # An individual that lacks an output has a scale of 1 in it.
        roots = np.sqrt(scales / scales.sum(axis=0))
        evened.likeness_of_scales = roots.T @ roots
        np.fill_diagonal(evened.likeness_of_scales, 1)
        return evened

    def _map(self, ask: Callable[[_core.JointSolver], T], terms: Floats, noise: Floats) -> list[T]:
        def work(chunk: slice) -> T:
            kernels = [
                (program, values if len(values) == 1 else values[chunk])
                for program, values in self._kernels
            ]
            rows = self._rows[chunk.start]
            try:
                return ask(_core.JointSolver(kernels, terms, noise, rows, self._residuals))
            except _core.FactorError as error:
                raise unfactorable(self._ids[chunk][error.args[0]]) from None

        return list(self._workers.map(work, self._chunks))


def pool_jointly(
    model: JointModel, individuals: JointPanel, ids: Values, workers: Workers
) -> tuple[Floats, ...]:
    """Each group's gram matrix, as `JointMean` takes them."""
    size = int(model.widths.sum()) + 1
    grams = np.zeros((max(len(model.groups), 1), size, size))
    # An individual with one output has no correlations.
    members = np.flatnonzero(np.count_nonzero(individuals.counts, axis=1) > 1)
    if len(members) == 0 or model.correlations.are_zero:
        return tuple(grams)
    members = members[stable_order(individuals.groups[members] + 1)]
    groups, counts = individuals.groups[members], individuals.counts[members]
    costs = joint_costs(counts, model.correlations)
    costs += counts.sum(axis=1) * size * (1 + 0.03 * model.widths.max())
    overhead = _PREPARATION * len(model.fits) + 5 * size**2
    chunks = joined([(run.start, split(costs[run], overhead)) for run in equal_runs(groups)])
    terms, noise = model.correlations.terms, model.correlations.noise

    def work(chunk: slice) -> Floats:
        rows = JointRows(model, individuals.select(members[chunk]), observed=True, scaled=True)
        solver = _core.JointSolver(rows.kernels, terms, noise, rows.for_core(), rows.residuals)
        try:
            return solver.pool(rows.own_means[1], model.widths)
        except _core.FactorError as error:
            raise unfactorable(ids[members[chunk][error.args[0]]]) from None

    for chunk, gram in zip(chunks.slices, workers.map(work, chunks), strict=True):
        grams[groups[chunk.start]] += gram
    return tuple(np.tril(gram) + np.tril(gram, -1).T for gram in grams)
