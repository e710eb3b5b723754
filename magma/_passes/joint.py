"""The passes over individuals with several outputs: scoring for the correlations, and pooling."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .. import _core
from .._data.ids import Values, encode, join
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs, owners, stable_order
from .._model.correlations import Correlations
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .._model.limits import check_joint_lengths, check_joint_mean, fewest_nodes, unfactorable
from .._model.scale_prior import ScalePrior
from .._numerics.points import even_points
from .joint_rows import JointPanel, JointRows, training_ids
from .workers import Chunks, Workers, joined, split

T = TypeVar("T")

_MOST_KNOTS = 40  # on one input, unless there are only a few more distinct inputs
# Knots beyond the training inputs, as fractions of their span, carry the correlations on there.
_MARGINS = np.array([0.05, 0.12, 0.25, 0.5])
_MOST_INPUTS_SORTED = 20_000
# Estimated nanoseconds to prepare one output's rows of a chunk.
_PREPARATION = 1e6
# Each thread keeps two square matrices over a table's rows, which take 144 MB at this size.
LARGEST_TABLE = 3000
_SCALE_PRIOR = ScalePrior(5.0)
_LEAST_MEAN_SQUARE = 1e-6


class CorrelationScores(NamedTuple):
    """The log-likelihood, with its derivatives as the core's `JointSolver.score` gives them."""

    value: float
    terms: Floats  # (P, Q, P, Q)
    noise: Floats  # (P, P)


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
    return _solving_costs(n) + _crossing_costs(n, correlations)


def _solving_costs(n: Floats) -> Floats:
    return 2000 + n * (100 + n * (6 + 0.03 * n))


def _crossing_costs(n: Floats, correlations: Correlations) -> Floats:
    """Those of the covariances between different outputs, and of their derivatives."""
    n_features = len(correlations.knots) * correlations.n_terms
    return n * n_features * (8 + 0.08 * n)


class _Plan(NamedTuple):
    """How a pass takes some individuals."""

    chunks: Chunks
    by_table: bool  # Each chunk then computes the covariances of the distinct rows once.
    cost: float  # in estimated nanoseconds


def _plan(
    counts: Ints, table_size: float, correlations: Correlations, overhead: float, per_row: float = 0
) -> _Plan:
    """The cheaper way. A chunk has the `overhead` either way, and `per_row` is any further cost of
    an individual's rows, which a table takes over."""
    n = counts.sum(axis=1).astype(np.float64)
    costs = joint_costs(counts, correlations) + n * per_row
    if table_size <= LARGEST_TABLE:
        of_table = _crossing_costs(np.array([table_size]), correlations).item()
        of_table += table_size * per_row
        solving = _solving_costs(n)
        chunks = split(solving, overhead + of_table)
        cost = float(solving.sum()) + len(chunks.slices) * of_table
        if cost < costs.sum():
            return _Plan(chunks, True, cost)
    return _Plan(split(costs, overhead), False, float(costs.sum()))


class JointScoring:
    """Some training individuals, ready to be scored under any correlations. The mean processes are
    held at those of the outputs' own fits, and the model must have no correlations yet."""

    def __init__(
        self, model: JointModel, individuals: JointPanel, ids: Values, workers: Workers
    ) -> None:
        self._none = model.correlations
        self._ids = ids
        self._workers = workers
        self._rows = JointRows(model, individuals, observed=True, scaled=True)
        self._residuals = self._rows.residuals
        #: (P, P): see `evened_out`.
        self.likeness_of_scales = np.ones((len(model.fits),) * 2)
        self._take(np.arange(len(individuals)))

        # Without correlations, α = Ψ⁻¹ r.
        self._alpha = np.zeros(len(self._residuals))
        parts = self._map(lambda solver: solver.solve_apart(self._alpha), self._none)
        self._log_determinant = sum(parts)

    def _take(self, members: Ints) -> None:
        self._members = members
        overhead = 1e4 * len(self._none.noise) + 4 * self._none.terms.size
        table_size = len(self._rows.table.features)
        self._plan = _plan(self._rows.counts[members], table_size, self._none, overhead)
        self._for_core = {
            chunk.start: self._rows.for_core(members[chunk]) for chunk in self._plan.chunks.slices
        }

    def select(self, members: Ints) -> JointScoring:
        """Some of the individuals, for `at`."""
        some = copy.copy(self)
        some._take(self._members[members])
        return some

    def __len__(self) -> int:
        return len(self._members)

    @property
    def cost(self) -> float:
        """Of one pass, in estimated nanoseconds."""
        return self._plan.cost

    def at(self, correlations: Correlations) -> CorrelationScores:
        values, terms, noise = zip(*self._map(_core.JointSolver.score, correlations), strict=True)
        return CorrelationScores(sum(values), np.sum(terms, axis=0), np.sum(noise, axis=0))

    def at_zero(self) -> tuple[CorrelationScores, CorrelationScores]:
        """The scores without correlations, which cost far less than any others. The second has the
        sums of the squares of the individuals' derivatives."""
        parts = self._map(lambda solver: solver.score_apart(self._alpha), self._none)
        terms, noise = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        normaliser = self._log_determinant + len(self._alpha) * np.log(2 * np.pi)
        value = -0.5 * float(normaliser + self._residuals @ self._alpha)
        scores = CorrelationScores(value, terms[0], noise[0])
        return scores, CorrelationScores(value, terms[1], noise[1])

    def evened_out(self) -> JointScoring:
        """The same individuals, with a scale for each output that makes them count about alike.

        Otherwise a few large individuals rule the correlations. The rest then vary less than the
        kernels say, which the likelihood would explain by correlations that are not there.

        Without those scales s, two outputs are less correlated than with them, by the factor
        E √(s s′) / √(E s · E s′). That is the result's `likeness_of_scales`.
        """
        counts = self._rows.counts.T  # (P, M), in the order of the rows
        series = owners(counts.ravel())
        sums = np.bincount(series, self._residuals * self._alpha, minlength=counts.size)
        squares = sums.astype(np.float64).reshape(counts.shape)
        scales = _SCALE_PRIOR.posterior_scale(counts, squares)
        # The scaled rows keep a mean square of 1, unless they have next to no spread at all.
        mean_squares = np.sum(squares / scales, axis=1) / np.maximum(counts.sum(axis=1), 1)
        mean_squares = np.maximum(mean_squares, _LEAST_MEAN_SQUARE)
        spreads = np.sqrt(scales * mean_squares[:, None]).ravel()[series]

        evened = copy.copy(self)
        evened._residuals = self._residuals / spreads
        evened._alpha = self._alpha / spreads
        # An individual that lacks an output has a scale of 1 in it.
        roots = np.sqrt(scales / scales.sum(axis=1, keepdims=True))
        evened.likeness_of_scales = roots @ roots.T
        np.fill_diagonal(evened.likeness_of_scales, 1)
        return evened

    def _map(self, ask: Callable[[_core.JointSolver], T], correlations: Correlations) -> list[T]:
        table_counts = self._rows.table.counts if self._plan.by_table else None

        def work(chunk: slice) -> T:
            members = self._members[chunk]
            kernels = [
                (program, values if len(values) == 1 else values[members])
                for program, values in self._rows.kernels
            ]
            solver = _core.JointSolver(
                kernels,
                correlations.terms,
                correlations.noise,
                self._for_core[chunk.start],
                self._residuals,
                table_counts,
            )
            try:
                return ask(solver)
            except _core.FactorError as error:
                raise unfactorable(self._ids[members[error.args[0]]]) from None

        return list(self._workers.map(work, self._plan.chunks))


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

    # With covariates, rows at the same inputs differ in the features of their means.
    has_covariates = any(fit.schema.design.covariates for fit in model.fits)
    table_size = np.inf if has_covariates else individuals.n_distinct_rows()
    overhead = _PREPARATION * len(model.fits) + 5 * size**2
    per_row = size * (1 + 0.03 * model.widths.max())
    runs = equal_runs(groups)
    plans = [_plan(counts[run], table_size, model.correlations, overhead, per_row) for run in runs]
    chunks = joined([(run.start, plan.chunks) for run, plan in zip(runs, plans, strict=True)])
    by_table = np.repeat([plan.by_table for plan in plans], [run.stop - run.start for run in runs])
    terms, noise = model.correlations.terms, model.correlations.noise

    def work(chunk: slice) -> Floats:
        rows = JointRows(model, individuals.select(members[chunk]), observed=True, scaled=True)
        table_counts, pooled = None, np.arange(len(rows.x))
        if by_table[chunk.start]:
            table_counts, pooled = rows.table.counts, rows.table.examples
        solver = _core.JointSolver(
            rows.kernels, terms, noise, rows.for_core(), rows.residuals, table_counts
        )
        try:
            return solver.pool(rows.mean_features(pooled), model.widths)
        except _core.FactorError as error:
            raise unfactorable(ids[members[chunk][error.args[0]]]) from None

    for chunk, gram in zip(chunks.slices, workers.map(work, chunks), strict=True):
        grams[groups[chunk.start]] += gram
    return tuple(np.tril(gram) + np.tril(gram, -1).T for gram in grams)
