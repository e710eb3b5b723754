"""The pooling and scoring passes over a panel, in chunks across threads."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs
from .._model.limits import scales_linearly
from .._model.outputs import Outputs
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._model.scales import InputScales
from .._model.settings import Settings
from .._model.spreads import of_groups
from .._model.statistics import Statistics
from .bases import Basis
from .contrasts import groups_of_rows
from .costs import longest_dense, split_by_solver
from .mean_on_rows import MeanOnRows
from .nodes import NodeChooser
from .sites import DAMPING, reshaped, slowed, sweep
from .workers import Chunks, Workers, joined

# The worst row counts this many times over, so that at the usual tolerance each forecast has
# settled to a hundredth of its standard deviation.
_WORST_ROW = 50


class Scores(NamedTuple):
    """The M step's objective, and its derivatives in θ."""

    counts: Ints  # (M): each individual's rows
    by_cluster: Floats  # (M, K): E log N(y_i; μ_k, Ψ_i)
    squares: Floats  # (M, K): tr(Ψ_i⁻¹ R_ik)
    weights: Floats  # w_ik (M, K): multiplicity times membership
    gradient: Floats  # (M, S), or (S) if summed
    curvature: Floats  # (M, S, S), or (S, S) if summed

    @property
    def objective(self) -> Floats:
        """Σ_k w_ik by_cluster_ik (M)"""
        if self.weights.shape[1] == 1:
            return self.by_cluster[:, 0] * self.weights[:, 0]
        return (np.where(self.weights > 0, self.by_cluster, 0) * self.weights).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Passes:
    """The passes over one panel: all that EM and the search know of the data.

    The panel has shifted inputs and residuals for outputs, and is `in_pass_order`.
    """

    panel: Panel
    scales: InputScales
    outputs: Outputs
    settings: Settings
    workers: Workers
    log_jacobian: float = 0.0  # turns a density of the residuals into one of the user's outputs
    log_ratio: float = 0.0  # likewise, from the sites' likelihood to the true one
    drift: float = math.inf  # how much the sites moved in their last sweep, in nats
    pace: float = 1.0  # the share of the way that they go
    _choosers: dict[ParameterSpace, NodeChooser] = field(default_factory=dict)
    _chunks: dict[tuple[type, int, float], Chunks] = field(default_factory=dict)

    def over(self, panel: Panel, log_jacobian: float = 0.0) -> Passes:
        return replace(
            self,
            panel=panel,
            log_jacobian=log_jacobian,
            log_ratio=0.0,
            drift=math.inf,
            _choosers={},
            _chunks={},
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

    def weights(self, parameters: Parameters) -> Floats:
        """w_ik (M, K). Clusters are never fitted to individuals that stand for others."""
        tau = parameters.memberships
        return self.multiplicity[:, None] if tau is None else tau

    def pool(self, parameters: Parameters, basis: Basis) -> list[Statistics]:
        """Each cluster's statistics, or each group's."""
        panel = self.panel.changed(scale=parameters.scale)
        space, theta, weights = parameters.space, parameters.theta, self.weights(parameters)
        chunks = self._chunks_for(basis, space)
        return pool(panel, space, theta, weights, basis, chunks, self.workers)

    def mean_on_rows(self, basis: Basis, moments: list[Floats]) -> MeanOnRows:
        return MeanOnRows(basis, moments, self.panel)

    def score(
        self,
        parameters: Parameters,
        mean: MeanOnRows,
        members: Ints | None = None,
        *,
        summed: bool = False,
        order: int = 2,
        reassign: bool = False,
        alpha: Floats | None = None,
        precision: Floats | None = None,
    ) -> Scores:
        """Score everyone, or `members` (ascending, repeats allowed), who then have a row of θ
        each. Derivatives go up to the `order` given. `reassign` first updates the memberships.
        `alpha` and `precision` are the core's."""
        panel, weights = self.panel.changed(scale=parameters.scale), self.weights(parameters)
        space, log_prior = parameters.space, parameters.log_proportions if reassign else None
        chunks = self._chunks_for(mean.basis, space)
        if members is not None:
            panel, weights = panel.select(members), weights[members]
            chunks = chunks_for(panel, mean.basis, space)

        def work(chunk: slice) -> tuple[Floats, ...]:
            part = panel.select(chunk)
            recursive = is_recursive(part, mean.basis, space)
            group = _group_of(part)
            by_cluster, squares, shared, gradient, curvature = _core.score(
                part,
                *space.for_core(space.in_group(_rows(parameters.theta, chunk), group), part.scale),
                **mean.for_core(part, recursive),
                weights=weights[chunk],
                log_prior=log_prior,
                order=order,
                summed=summed,
                alpha=alpha,
                precision=precision,
                recursive=recursive,
            )
            if order:
                gradient, curvature = space.from_group(gradient, curvature, group)
            return by_cluster, squares, shared, gradient, curvature

        parts = list(self.workers.map(work, chunks))
        joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        by_cluster, squares, shared, gradient, curvature = joined
        if summed:
            gradient, curvature = gradient.sum(0), curvature.sum(0)
        return Scores(panel.counts, by_cluster, squares, shared, gradient, curvature)

    @property
    def has_sites(self) -> bool:
        return self.outputs.likelihood.has_sites

    def swept(self, parameters: Parameters, mean: MeanOnRows, is_first: bool) -> Passes:
        """After one sweep of the sites. The first since θ moved goes all the way, and refits the
        likelihood's shape."""
        return self.score_and_sweep(parameters, mean, 1, False, is_first)[1]

    def score_and_sweep(
        self,
        parameters: Parameters,
        mean: MeanOnRows,
        order: int,
        reassign: bool,
        is_first: bool = False,
    ) -> tuple[Scores, Passes]:
        """The summed scores. With sites, the same pass gives their cavities, and so new ones."""
        if not self.has_sites:
            return self.score(parameters, mean, summed=True, order=order, reassign=reassign), self
        panel, likelihood, gain = self.panel, self.outputs.likelihood, 0.0
        alpha, precision = np.zeros((2, len(panel.y)))
        scores = self.score(
            parameters, mean, summed=True, order=order, alpha=alpha, precision=precision
        )
        noise = self._noise(parameters)
        if is_first:
            likelihood, gain = reshaped(panel, likelihood, alpha, precision, noise, self.workers)
        share = self.pace * (1.0 if is_first else DAMPING)
        panel, log_ratio, moved = sweep(
            panel, likelihood, alpha, precision, noise, self.workers, share
        )
        drift = gain + moved.sum() + _WORST_ROW * moved.max()
        pace = self.pace if is_first else slowed(self.pace, self.drift, drift)
        outputs = replace(self.outputs, likelihood=likelihood)
        return scores, replace(
            self, panel=panel, outputs=outputs, log_ratio=log_ratio, drift=drift, pace=pace
        )

    def with_likelihood_of(self, other: Passes) -> Passes:
        return self if self.outputs is other.outputs else replace(self, outputs=other.outputs)

    def in_groups(self, groups: Ints) -> Passes:
        """With the groups of everyone's individuals, which are in the order of their IDs."""
        panel = self.panel.changed(groups=groups[self.panel.places]).in_pass_order()
        return replace(self.over(panel, self.log_jacobian), log_ratio=self.log_ratio)

    def by_id(self, values: Floats) -> Floats:
        """Rows for each of everyone's individuals, in the order of their IDs."""
        ordered = np.empty_like(values)
        ordered[self.panel.places] = values
        return ordered

    def missed_variance(self, basis: Basis) -> float:
        return basis.missed_variance(self.panel.x)

    def _noise(self, parameters: Parameters) -> Floats:
        """σ² e(t)² for each row."""
        space, theta = parameters.space, parameters.theta
        variances = space.natural(space.by_group(theta))[:, -1]
        shape = space.noise_shape(theta, self.panel.x)
        if len(variances) == 1:
            return np.full(len(self.panel.y), variances[0] * shape)
        return of_groups(variances, groups_of_rows(self.panel)) * shape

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
) -> list[Statistics]:
    """The statistics for each column of weights (M, K), or for each group up to the last that
    is here, at θ (S) or (M, S). Raises FactorError with the individual's ID."""

    def work(chunk: slice) -> tuple[Floats, Floats, Floats]:
        part = panel.select(chunk)
        own_theta = space.in_group(_rows(theta, chunk), _group_of(part))
        program, values = space.for_core(own_theta, part.scale)
        features, residual = basis.features(part), basis.residual(part)
        recursive = is_recursive(part, basis, space)
        try:
            return _core.pool(part, program, values, weights[chunk], features, residual, recursive)
        except _core.FactorError as error:
            raise _core.FactorError(part.id_of(error.args[0])) from None

    sums: dict[int, tuple[Floats, ...]] = {}
    for chunk, result in zip(chunks.slices, workers.map(work, chunks), strict=True):
        totals = sums.setdefault(
            0 if panel.groups is None else int(panel.groups[chunk.start]), result
        )
        for total, term in zip(totals, result, strict=True) if totals is not result else ():
            total += term
    nothing = tuple(map(np.zeros_like, result)) if len(sums) <= max(sums) else ()
    statistics = []
    for half, normaliser, missed in chain(
        *(zip(*sums.get(g, nothing), strict=True) for g in range(max(sums) + 1))
    ):
        half = basis.to_columns(basis.to_columns(half).T)
        statistics.append(Statistics(basis.nodes, half + half.T, float(normaliser), float(missed)))
    return statistics


def _group_of(chunk: Panel) -> int:
    """A chunk holds one group."""
    return 0 if chunk.groups is None else int(chunk.groups[0])


def _rows(theta: Floats, chunk: slice) -> Floats:
    return theta if theta.ndim == 1 else theta[chunk]
