"""Conditioning one long individual, in time that is linear in its rows.

The mean process on its rows is F β, for coefficients β ~ N(m, K) on nodes of its own. The core's
smoother gives M = Fᵀ Ψ⁻¹ F, b = Fᵀ Ψ⁻¹ (y − F m), and E = C Ψ⁻¹ F for C = k_i(p, o). Given β, the
forecast is μ0(p) − E β + C Ψ⁻¹ y, so it remains to condition μ0(p) − E β on the rows.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._data.ids import show
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._errors import ApproximationWarning, warn
from .._model.fitted import FittedModel
from .._model.limits import LARGEST_MATRIX
from .bases import Basis
from .condition import Conditioning
from .costs import LONG_FORECAST
from .forecast_mean import mean_at
from .mean_on_rows import MeanOnRows
from .nodes import NodeChooser
from .prepare import prepare_inputs

_ENTRIES_AT_ONCE = 1 << 24


class Chain(NamedTuple):
    """An individual's observed rows and its targets, both compact, in the order of their inputs."""

    observed: Panel
    targets: Panel
    x: Floats  # (n + T, 1)
    order: Ints  # (n + T): the observed rows count from 0, and the targets from n
    basis: Basis  # on those rows, exact on the observed ones

    def merged(self, observed: Panel) -> Panel:
        """One panel, in which a target has an infinite noise."""
        n = len(observed.residuals)
        both = observed.with_rows(np.minimum(self.order, n - 1), np.array([len(self.x)]))
        offsets = np.where(
            self.order < n, 0 if both.noise_offsets is None else both.noise_offsets, np.inf
        )
        return both.changed(x=self.x, noise_offsets=offsets)


def as_chain(model: FittedModel, observed: Panel, targets: Panel) -> Chain | None:
    """None where the dense solver is the quicker, or the only exact one."""
    n = int(observed.counts[-1])
    if n <= LONG_FORECAST or not model.space.program.n_states:
        return None
    observed, targets = observed.compact(), targets.compact()
    x = np.concatenate([observed.x, model.scales.shifted(targets.x)])
    order = np.argsort(x[:, 0], kind="stable")
    space, theta = model.mean_parameters
    basis = NodeChooser(x[np.minimum(order, n - 1)], space, model.max_nodes).choose(theta)
    is_exact = not (basis.approximate or basis.thinned)
    if n <= LARGEST_MATRIX and (not is_exact or 2 * len(basis.nodes) > n):
        return None
    if not is_exact and not model.approximation_error:
        warn(
            f"max_nodes={model.max_nodes} binds on the {n:,} points of individual "
            f"{show(observed.id_of(0))}, so the mean on them is a sparse approximation",
            ApproximationWarning,
        )
    return Chain(observed, targets, x[order], order, basis)


class _Smoothed(NamedTuple):
    """At a scale of 1. The last row and column stand for the residuals y − F m."""

    gram: Floats  # (G + E + 1, G + E + 1)
    log_det: float
    explained: Floats  # (T, G + E + 1)
    variance: Floats  # (T)


class LongConditioning(Conditioning):
    def __init__(self, model: FittedModel, cluster: int, chain: Chain, pooled: bool) -> None:
        super().__init__(model, chain.targets, pooled)
        self._chain, posterior = chain, model.posteriors[cluster]
        shifted = prepare_inputs(chain.targets, model.scales, model.outputs)
        nodes, self._here = posterior.at(chain.basis.nodes), mean_at(posterior, [shifted])
        moments, size = posterior.moments_at(nodes.x), len(nodes.x)
        self._m, root = moments[:, 0], moments[:, 1:]
        self._prior, self._cross = root @ root.T, self._here.features()[1] @ root.T
        self._prior[:size, :size] += nodes.unexplained(nodes)
        self._cross[:, :size] += self._here.unexplained(nodes)
        self._is_target = chain.order >= len(chain.observed.residuals)
        self._ranks = np.argsort(chain.order[self._is_target])  # each target's place among them
        self._observe(chain.observed)

    def squares(self, scale: Floats) -> Floats:
        return np.array([self._solved(self._smoothed(None), float(scale[0]))[2]])

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """By Fisher's identity, the derivatives are those of an M step for this one individual."""
        value = self._solved(self._smoothed(theta), 1.0)[3]
        if not math.isfinite(value):
            return np.array([-np.inf]), np.zeros(theta.shape), np.eye(theta.size)[None]
        return np.array([value]), *self._model.space.in_theta(*self._score(theta)[3:])

    def cavities(self) -> tuple[Floats, Floats]:
        alpha, precision = np.zeros((2, len(self._both.residuals)))
        self._score(None, order=1, alpha=alpha, precision=precision)
        return alpha[~self._is_target], precision[~self._is_target]

    def _observe(self, panel: Panel) -> None:
        self._observed, self._both = panel, self._chain.merged(panel)
        self._latest: tuple[Floats | None, _Smoothed] | None = None

    def _score(self, theta: Floats | None, **options: Any) -> tuple[Floats, ...]:
        """The scoring pass, under the posterior of β."""
        gain, weights, *_ = self._solved(self._smoothed(theta), 1.0)
        covariance, both = self._prior - self._prior @ gain @ self._prior, self._both
        root = _core.pivoted_cholesky((covariance + covariance.T) / 2, 1e-12)[0]
        mean = MeanOnRows(
            self._chain.basis, [np.column_stack([self._m + self._prior @ weights, root])], both
        )
        options |= mean.for_core(both.changed(groups=None), True)
        program, values = self._model.for_core(theta, None)
        return _core.score(
            both, program, values, weights=np.ones((1, 1)), recursive=True, **options
        )

    def _moments(
        self, theta: Floats | None, scale: Floats | None, full: bool
    ) -> tuple[Floats, ...]:
        smoothed, factor = self._smoothed(theta), 1.0 if scale is None else float(scale[0])
        gain, weights, _, log_density = self._solved(smoothed, factor)
        explained = smoothed.explained[:, :-1]
        linked = self._cross - explained @ self._prior  # the covariance of μ0(p) − E β with β
        mean = self._here.mean + smoothed.explained[:, -1] + linked @ weights
        # That quantity's own covariance is K̂(p, p) − left rightᵀ.
        left = np.hstack([explained, linked])
        right = np.hstack([self._cross, explained + linked @ gain])
        variance = factor * smoothed.variance + self._here.variance() - (left * right).sum(axis=1)
        matrix = np.zeros((0, 0))
        if full:
            matrix = factor * self._own_covariance(theta) + self._here.matrix() - left @ right.T
        return (
            mean,
            np.maximum(variance, 0),
            np.array([log_density]),
            (matrix + matrix.T).ravel() / 2,
        )

    def _solved(self, smoothed: _Smoothed, scale: float) -> tuple[Floats, Floats, float, float]:
        """Fᵀ Γ⁻¹ F, Fᵀ Γ⁻¹ (y − F m), the squares and the log density, for Γ = scale Ψ + F K Fᵀ.
        Rows that are pooled already have nothing more to say of β."""
        gram, n = smoothed.gram / scale, len(self._chain.observed.residuals)
        solved: Floats = np.zeros_like(gram[:-1])
        squares = float(gram[-1, -1])
        log_det = smoothed.log_det + n * math.log(2 * math.pi * scale)
        if not self._pooled and math.isfinite(log_det):
            inner = np.eye(len(self._m)) + gram[:-1, :-1] @ self._prior
            solved[:] = np.linalg.solve(inner, gram[:-1])
            squares -= float(gram[-1, :-1] @ self._prior @ solved[:, -1])
            log_det += np.linalg.slogdet(inner)[1]
        log_density = -0.5 * (log_det + squares) if math.isfinite(log_det) else -math.inf
        return solved[:, :-1], solved[:, -1], squares, log_density

    def _smoothed(self, theta: Floats | None) -> _Smoothed:
        if self._latest is None or self._latest[0] is not theta:
            both, ranks, basis = self._both, self._ranks, self._chain.basis
            program, values = self._model.for_core(theta, None)
            gram, log_det, explained, variance = _core.smooth(
                both, program, values, basis.features(both)
            )
            gram, explained = (
                basis.to_columns(basis.to_columns(gram).T),
                basis.to_columns(explained),
            )
            for rows in (gram, gram.T, explained):
                rows[-1] -= self._m @ rows[:-1]
            self._latest = theta, _Smoothed(gram, log_det, explained.T[ranks], variance[ranks])
        return self._latest[1]

    def _own_covariance(self, theta: Floats | None) -> Floats:
        """k_i(p, p) − C Ψ⁻¹ Cᵀ, with some columns of Cᵀ at a time for the smoother's features."""
        (program, values), x = self._model.for_core(theta, None), self._here.x
        both, ranks = self._both.changed(covariates=None), self._ranks
        matrix, step = (
            program.matrix(values[0], x, x),
            min(max(_ENTRIES_AT_ONCE // len(both.x), 1), 32),
        )
        for first in range(0, len(x), step):
            columns = _core.Features.table(
                program.matrix(values[0], both.x, x[first : first + step])
            )
            matrix[first : first + step] -= _core.smooth(both, program, values, columns)[2][
                :-1, ranks
            ]
        return matrix
