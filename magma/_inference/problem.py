"""One model on one set of individuals: its E step and its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._data.ragged import Floats, Ints
from . import passes
from .bases import Basis, FeatureSource
from .curves import Curves
from .family import Family
from .hyperposterior import HyperPosterior, MeanPrior
from .nodes import NodeChooser
from .outputs import Outputs
from .statistics import Statistics
from .workers import Chunks, Workers, split

#: What an E step raises at parameters where a covariance cannot be factored.
UNFACTORABLE = (_core.FactorError, np.linalg.LinAlgError)

_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Setting:
    """What all the problems of one fit share."""

    mean_family: Family
    outputs: Outputs
    max_nodes: int
    tol: float
    max_iter: int
    optimize: bool
    workers: Workers
    report: Callable[[float], None] = lambda objective: None


class Sample:
    """Individuals in the order of the passes, each standing for `weights` (M) of its like."""

    def __init__(self, curves: Curves, setting: Setting, weights: Floats | None = None) -> None:
        self.curves, self.setting = curves, setting
        self.weights = np.ones((curves.size, 1)) if weights is None else weights[:, None]
        self.nodes = NodeChooser(curves.x, setting.mean_family, setting.max_nodes)
        self._chunks: dict[tuple[type, int], Chunks] = {}

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    def chunks(self, basis: Basis) -> Chunks:
        key = (type(basis), len(basis.nodes).bit_length())
        if key not in self._chunks:
            self._chunks[key] = split(*basis.costs(self.curves))
        return self._chunks[key]


@dataclass(frozen=True)
class Point:
    theta: Floats  # (S), or (M, S) for individual parameters
    mean_theta: Floats  # (1, S0), or (K, S0) where each cluster has its own
    memberships: Floats | None = None  # τ (M, K)

    def log_weights(self) -> Floats:
        """log π (K)"""
        assert self.memberships is not None
        return np.log(np.maximum(self.memberships.mean(axis=0), 1e-300))


@dataclass(frozen=True)
class Pooled:
    theta: Floats
    memberships: Floats | None
    basis: Basis
    statistics: list[Statistics]
    assignment: float  # Σ τ log(π / τ)


@dataclass(frozen=True)
class State:
    """An E step's result. `objective` is log p(y), or its bound for clusters or capped nodes."""

    point: Point
    pooled: Pooled
    posteriors: list[HyperPosterior]
    objective: float
    _x: Floats = field(repr=False)

    @cached_property
    def series(self) -> FeatureSource:
        """Each cluster's [m̂, S] as functions of the inputs, in blocks of equal width."""
        moments = [posterior.moments() for posterior in self.posteriors]
        values = np.zeros((len(moments[0]), len(moments), max(m.shape[1] for m in moments)))
        for cluster, block in enumerate(moments):
            values[:, cluster, : block.shape[1]] = block
        return self.pooled.basis.series(values.reshape(len(values), -1), self._x)


class Problem:
    def __init__(self, sample: Sample, family: Family) -> None:
        self.sample, self.family, self.setting = sample, family, sample.setting
        self.mean_family = sample.setting.mean_family

    def weights(self, point: Point) -> Floats:
        return self.sample.weights if point.memberships is None else point.memberships

    def pool(self, point: Point, known: Pooled | None = None, solves: int = 1) -> Pooled:
        """The pooled statistics: `known` itself, if only θ0 has moved and its basis still holds."""
        sample, tau = self.sample, point.memberships
        same = known is not None and known.theta is point.theta and known.memberships is tau
        if known is not None and same and sample.nodes.covers(known.basis, point.mean_theta):
            return known
        basis = sample.nodes.choose(point.mean_theta, solves)
        statistics = passes.pool(
            sample.curves,
            self.family,
            point.theta,
            self.weights(point),
            basis,
            sample.chunks(basis),
            self.setting.workers,
        )
        assignment = 0.0 if tau is None else _entropy(tau) - len(tau) * _entropy(tau.mean(axis=0))
        return Pooled(point.theta, tau, basis, statistics, assignment)

    def expect(self, point: Point, known: Pooled | None = None) -> State:
        """The E step."""
        pooled = self.pool(point, known)
        posteriors = hyper_posteriors(
            pooled.statistics, self.mean_family, point.mean_theta, self.setting.outputs
        )
        objective = pooled.assignment + sum(posterior.log_likelihood for posterior in posteriors)
        return State(point, pooled, posteriors, objective, self.sample.curves.x)

    def attempt(self, point: Point, known: Pooled | None = None) -> State | None:
        try:
            state = self.expect(point, known)
        except UNFACTORABLE:
            return None
        return state if np.isfinite(state.objective) else None

    def score(
        self,
        state: State,
        members: Ints | None = None,
        theta: Floats | None = None,
        weights: Floats | None = None,
        **options: Any,
    ) -> passes.Scores:
        """The M step's objective under the state's hyper-posterior: for everyone at the state's
        θ, or for `members` (ascending, repeats allowed) at theirs."""
        curves, basis = self.sample.curves, state.pooled.basis
        weights = self.weights(state.point) if weights is None else weights
        if members is None:
            chunks = self.sample.chunks(basis)
        else:
            curves, weights = curves.select(members), weights[members]
            chunks = split(*basis.costs(curves))
        theta = state.point.theta if theta is None else theta
        workers = self.setting.workers
        return passes.score(
            curves, self.family, theta, weights, basis, state.series, chunks, workers, **options
        )

    def mean_derivatives(self, state: State) -> tuple[Floats, Floats]:
        """The objective's gradient (rows, S0) and curvature (rows, S0, S0) in θ0."""
        theta = state.point.mean_theta
        gradient, curvature = np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))
        for cluster, posterior in enumerate(state.posteriors if theta.size else []):
            first, second = posterior.derivatives()
            gradient[cluster % len(theta)] += first
            curvature[cluster % len(theta)] += second
        gradient, curvature = self.mean_family.in_theta(gradient, curvature)
        if state.pooled.basis.approximate:  # the weights and the penalty move with θ0 too
            for place in np.ndindex(theta.shape):
                moved = theta.copy()
                moved[place] += _DIFFERENCE_STEP
                nearby = self.attempt(replace(state.point, mean_theta=moved)) or state
                gradient[place] = (nearby.objective - state.objective) / _DIFFERENCE_STEP
        return gradient, curvature


def hyper_posteriors(
    statistics: list[Statistics], family: Family, theta: Floats, outputs: Outputs
) -> list[HyperPosterior]:
    nodes, level_variance = statistics[0].nodes, outputs.level_variance(len(statistics))
    priors = [MeanPrior(family.program, row, nodes, level_variance) for row in family.values(theta)]
    return [HyperPosterior(priors[k % len(priors)], part) for k, part in enumerate(statistics)]


def _entropy(probabilities: Floats) -> float:
    return -float((probabilities * np.log(np.maximum(probabilities, 1e-300))).sum())
