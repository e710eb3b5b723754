"""The pooling and scoring passes over a panel, in chunks across threads."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs
from .._model.limits import scales_linearly
from .._model.observation import RowScores
from .._model.outputs import Outputs
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._model.scales import InputScales
from .._model.scores import Scores, Totals
from .._model.settings import Settings
from .._model.spreads import of_groups
from .._model.statistics import Statistics
from .._numerics.caching import cached_property
from .bases import Basis
from .contrasts import groups_of_rows
from .costs import longest_dense, split_by_solver
from .mean_on_rows import MeanOnRows
from .nodes import NodeChooser
from .patterns import PatternPasses
from .sweeps import Sweeps, on_threads
from .workers import Chunks, Workers, joined

#: By each chunk's first and last individual.
KeptFactors = defaultdict[tuple[int, int], _core.Factors]
# The factors of more entries than this would not stay in the cache from a pool to its score.
_MOST_KEPT_ENTRIES = 1_500_000


@dataclass(frozen=True, eq=False)
class Passes:
    """The passes over one panel: all that EM and the search know of the data.

    The panel is prepared, and `in_pass_order`.
    """

    panel: Panel
    scales: InputScales
    outputs: Outputs
    settings: Settings
    workers: Workers
    sweeps: Sweeps
    log_jacobian: float = 0.0  # It turns a density of the residuals into one of the user's outputs.
    summarised: Passes | None = None  # the real individuals, if these only stand for them
    _choosers: dict[ParameterSpace, NodeChooser] = field(default_factory=dict)
    _chunks: dict[tuple[type, int, float], Chunks] = field(default_factory=dict)

    def over(self, panel: Panel, log_jacobian: float = 0.0) -> Passes:
        sweeps = Sweeps.before_any(self.outputs.observation)._replace(damping=self.sweeps.damping)
        return Passes(
            panel, self.scales, self.outputs, self.settings, self.workers, sweeps, log_jacobian
        )

    def __len__(self) -> int:
        return len(self.panel)

    @cached_property
    def multiplicity(self) -> Floats:
        return np.ones(len(self)) if self.panel.multiplicity is None else self.panel.multiplicity

    @cached_property
    def n_individuals(self) -> float:
        return float(self.multiplicity.sum())

    @cached_property
    def n_rows(self) -> float:
        return float(self.multiplicity @ self.panel.counts)

    @property
    def n_stored_rows(self) -> int:
        """The rows that a pass reads. On a common grid they may summarise many more."""
        return len(self.panel.x)

    @cached_property
    def longest(self) -> int:
        return int(self.panel.counts.max())

    @cached_property
    def longest_dense(self) -> float:
        """Roughly, for whichever kernel the search takes."""
        return longest_dense(int(scales_linearly(self.settings.kernel, self.panel)), 0)

    def nodes(self, mean_space: ParameterSpace) -> NodeChooser:
        if mean_space not in self._choosers:
            chooser = NodeChooser(self.panel.x, mean_space, self.settings.max_nodes)
            self._choosers[mean_space] = chooser
        return self._choosers[mean_space]

    @property
    def is_settled(self) -> bool:
        """Whether the residuals are exactly what they will stay, wherever θ moves."""
        return self.sweeps.drift == 0

    def pool(self, parameters: Parameters, basis: Basis) -> list[Statistics]:
        """Each cluster's statistics, or each group's."""
        panel, space = parameters.on(self.panel), parameters.space
        weights = self.weights(panel)
        if patterns := self._patterns_for(panel, space, basis):
            return [patterns.pool(space, parameters.theta, weights, panel.scale, basis)]
        theta = parameters.theta if panel.theta is None else panel.theta
        chunks = self._chunks_for(basis, space)
        kept = self._factors_for(space)
        return pool(panel, space, theta, weights, basis, chunks, self.workers, kept)

    def weights(self, panel: Panel) -> Floats:
        """w_ik (M, K), from our panel with the individuals' effects. Clusters are never fitted to
        individuals that stand for others."""
        return self.multiplicity[:, None] if panel.memberships is None else panel.memberships

    def mean_on_rows(self, basis: Basis, moments: list[Floats]) -> MeanOnRows:
        return MeanOnRows(basis, moments, self.panel)

    def totals(
        self, parameters: Parameters, mean: MeanOnRows, order: int, reweigh: bool = False
    ) -> Scores:
        """Everyone's scores, with the derivatives summed. The same pass scores the rows, if they
        have stand-ins to refresh."""
        if self.outputs.observation.tuning.most_sweeps == 0:
            return self.score(parameters, mean, summed=True, order=order, reweigh=reweigh)
        alpha, precision = np.zeros((2, len(self.panel.residuals)))
        scores = self.score(
            parameters, mean, summed=True, order=order, alpha=alpha, precision=precision
        )
        in_parts = partial(on_threads, self.workers)
        scores.rows = RowScores(alpha, precision, self.noise(parameters), in_parts)
        return scores

    def totals_at(
        self, parameters: Parameters, mean: MeanOnRows, thetas: Floats, order: int
    ) -> Totals:
        """For common parameters, at each row of θ."""
        space = parameters.space
        if patterns := self._patterns_for(self.panel, space, mean.basis):
            return patterns.totals_at(space, thetas, self.multiplicity, mean, order)
        # One pass takes each individual once for each row.
        members = np.arange(len(self)).repeat(len(thetas))
        rows = thetas[None].repeat(len(self), axis=0).reshape(len(members), -1)
        scores = self.score(parameters, mean, members, rows, order=order)
        squares = (scores.squares * scores.weights)[:, 0]
        parts = (scores.objective, squares, scores.gradient, scores.curvature)
        by_individual = (each.reshape(len(self), len(thetas), *each.shape[1:]) for each in parts)
        return Totals(*map(np.add.reduce, by_individual))

    def swept(self, scores: Scores, is_first: bool) -> Passes:
        """With the stand-ins after one sweep, as `Sweeps.next` makes it."""
        if scores.rows is None:
            return self
        sweeps, observation, panel = self.sweeps.next(
            self.outputs.observation, self.panel, scores.rows, is_first
        )
        outputs = replace(self.outputs, observation=observation)
        return replace(self, panel=panel, outputs=outputs, sweeps=sweeps)

    def score(
        self,
        parameters: Parameters,
        mean: MeanOnRows,
        members: Ints | None = None,
        theta: Floats | None = None,
        *,
        summed: bool = False,
        order: int = 2,
        reweigh: bool = False,
        alpha: Floats | None = None,
        precision: Floats | None = None,
    ) -> Scores:
        """Score everyone, or some `members`, which ascend and may repeat. `theta` gives each a row
        in place of its own. Derivatives go up to the `order` given. `reweigh` first shares the
        individuals out among any clusters afresh. `alpha` and `precision` are the core's."""
        panel, space = parameters.on(self.panel), parameters.space
        weights = self.weights(panel)
        is_plain = members is None and theta is None and precision is None and (summed or not order)
        if is_plain and (patterns := self._patterns_for(panel, space, mean.basis)):
            return patterns.score(space, parameters.theta, weights, panel.scale, mean, order, alpha)

        log_proportions = parameters.log_proportions if reweigh else None
        kept = self._factors_for(space) if members is None and theta is None else None
        if members is None:
            chunks = self._chunks_for(mean.basis, space)
        else:
            panel, weights = panel.select(members), weights[members]
            chunks = chunks_for(panel, mean.basis, space)
        if theta is None:
            theta = parameters.theta if panel.theta is None else panel.theta

        def work(chunk: slice) -> tuple[Floats, ...]:
            part = panel.select(chunk)
            recursive = is_recursive(part, mean.basis, space)
            group = _group_of(part)
            by_cluster, squares, new_weights, gradient, curvature = _core.score(
                part,
                *space.for_core(space.in_group(_rows(theta, chunk), group), part.scale),
                **mean.for_core(part, recursive),
                weights=weights[chunk],
                log_prior=log_proportions,
                order=order,
                summed=summed,
                alpha=alpha,
                precision=precision,
                recursive=recursive,
                factors=_factors_of(kept, chunk),
            )
            if order:
                gradient, curvature = space.from_group(gradient, curvature, group)
            return by_cluster, squares, new_weights, gradient, curvature

        parts = list(self.workers.map(work, chunks))
        columns = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        by_cluster, squares, weights, gradient, curvature = columns
        if summed:
            gradient, curvature = gradient.sum(0), curvature.sum(0)
        return Scores(panel.counts, by_cluster, squares, weights, gradient, curvature, panel.scale)

    def with_outputs_of(self, other: Passes) -> Passes:
        """With the shape that the other's likelihood has reached."""
        return self if self.outputs is other.outputs else replace(self, outputs=other.outputs)

    def in_groups(self, groups: Ints) -> Passes:
        """With the groups of everyone's individuals, which are in the order of their IDs."""
        panel = self.panel.changed(groups=groups[self.panel.places]).in_pass_order()
        grouped = self.over(panel, self.log_jacobian)
        return replace(grouped, sweeps=grouped.sweeps._replace(log_ratio=self.sweeps.log_ratio))

    def by_id(self, values: Floats) -> Floats:
        """Rows for each of everyone's individuals, in the order of their IDs."""
        ordered = np.empty_like(values)
        ordered[self.panel.places] = values
        return ordered

    def missed_variance(self, basis: Basis) -> float:
        return basis.missed_variance(self.panel.x)

    def noise(self, parameters: Parameters) -> Floats:
        """σ² e(t)² for each row."""
        space = parameters.space
        thetas = space.by_group(parameters.theta)
        variances = space.natural(thetas)[:, -1]
        shape = space.noise_shape(thetas[0], self.panel.x)  # The groups share it.
        if len(variances) == 1:
            return np.full(len(self.panel.residuals), variances[0] * shape)
        return of_groups(variances, groups_of_rows(self.panel)) * shape

    @cached_property
    def _factors(self) -> KeptFactors | None:
        counts = self.panel.counts
        return defaultdict(_core.Factors) if counts @ counts <= _MOST_KEPT_ENTRIES else None

    def _factors_for(self, space: ParameterSpace) -> KeptFactors | None:
        """A kernel of one term is as quick to factor again as its factors are to copy."""
        return self._factors if len(space.compiled.leaves) > 1 else None

    @cached_property
    def _patterns(self) -> PatternPasses | None:
        return PatternPasses.of(self.panel)

    def _patterns_for(
        self, panel: Panel, space: ParameterSpace, basis: Basis
    ) -> PatternPasses | None:
        """For our panel with the individuals' effects, if those passes can take it."""
        if panel.theta is not None or panel.memberships is not None:
            return None
        patterns = self._patterns
        return patterns if patterns and patterns.suit(space, basis) else None

    def _chunks_for(self, basis: Basis, space: ParameterSpace) -> Chunks:
        longest = basis.longest_dense(space.program.n_states)
        key = (type(basis), len(basis.nodes).bit_length(), longest)
        if key not in self._chunks:
            self._chunks[key] = chunks_for(self.panel, basis, space)
        return self._chunks[key]


def chunks_for(panel: Panel, basis: Basis, space: ParameterSpace) -> Chunks:
    longest, overhead = basis.longest_dense(space.program.n_states), 4.0 * len(basis.nodes) ** 2
    costs = basis.costs(panel.counts, longest)
    if panel.groups is None:
        return split_by_solver(panel.counts, costs, longest, overhead)
    runs = equal_runs(panel.groups)
    return joined(
        [
            (run.start, split_by_solver(panel.counts[run], costs[run], longest, overhead))
            for run in runs
        ]
    )


def is_recursive(chunk: Panel, basis: Basis, space: ParameterSpace) -> bool:
    """Whether the chunk goes to the state-space solver."""
    return bool(chunk.counts.item(-1) > basis.longest_dense(space.program.n_states))


def pool(
    panel: Panel,
    space: ParameterSpace,
    theta: Floats,
    weights: Floats,
    basis: Basis,
    chunks: Chunks,
    workers: Workers,
    kept: KeptFactors | None = None,
) -> list[Statistics]:
    """The statistics for each column of weights (M, K), or for each group up to the last that
    is here, at θ (S) or (M, S). Raises FactorError with the individual's ID."""
    basis = basis.for_pooling(panel, space.program.n_states)

    def work(chunk: slice) -> tuple[Floats, Floats, Floats]:
        part = panel.select(chunk)
        own_theta = space.in_group(_rows(theta, chunk), _group_of(part))
        program, values = space.for_core(own_theta, part.scale)
        features, residual = basis.features(part), basis.residual(part)
        recursive = is_recursive(part, basis, space)
        arguments = (part, program, values, weights[chunk], features, residual, recursive)
        try:
            return _core.pool(*arguments, factors=_factors_of(kept, chunk))
        except _core.FactorError as error:
            raise _core.FactorError(part.id_of(error.args[0])) from None

    # Each group's totals: half of each cluster's Gram matrix, its normaliser and its penalty.
    totals: dict[int, tuple[Floats, ...]] = {}
    for chunk, result in zip(chunks.slices, workers.map(work, chunks), strict=True):
        group = 0 if panel.groups is None else int(panel.groups[chunk.start])
        if group in totals:
            for total, term in zip(totals[group], result, strict=True):
                total += term
        else:
            totals[group] = result

    statistics = []
    for group in range(max(totals) + 1):
        own = totals[group] if group in totals else tuple(map(np.zeros_like, result))
        for half, normaliser, missed in zip(*own, strict=True):
            half = basis.to_columns(basis.to_columns(half).T)
            gram = half + half.T
            statistics.append(Statistics(basis.nodes, gram, float(normaliser), float(missed)))
    return statistics


def _factors_of(kept: KeptFactors | None, chunk: slice) -> _core.Factors | None:
    return None if kept is None else kept[chunk.start, chunk.stop]


def _group_of(chunk: Panel) -> int:
    """A chunk holds one group."""
    return 0 if chunk.groups is None else int(chunk.groups[0])


def _rows(theta: Floats, chunk: slice) -> Floats:
    return theta if theta.ndim == 1 else theta[chunk]
