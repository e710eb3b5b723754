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
        own_offsets = 0 if both.noise_offsets is None else both.noise_offsets
        offsets = np.where(self.order < n, own_offsets, np.inf)
        return both.changed(x=self.x, noise_offsets=offsets)


def as_chain(model: FittedModel, observed: Panel, targets: Panel) -> Chain | None:
    """None where the dense solver is the quicker, or the only exact one."""
    n = int(observed.counts[-1])
    if n <= LONG_FORECAST or not model.space.program.n_states:
        return None
    observed = observed.compact()
    targets = targets.compact()
    x = np.concatenate([observed.x, model.scales.shifted(targets.x)])
    order = np.argsort(x[:, 0], kind="stable")
    space, theta = model.mean_parameters
    # The nodes need only serve the observed rows, so the last of those stands in for each target.
    observed_x = x[np.minimum(order, n - 1)]
    basis = NodeChooser(observed_x, space, model.max_nodes).choose(theta)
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


class _Solved(NamedTuple):
    """With β integrated out, the rows have the covariance Γ = scale Ψ + F K Fᵀ."""

    gain: Floats  # Fᵀ Γ⁻¹ F
    weights: Floats  # Fᵀ Γ⁻¹ (y − F m)
    squares: float  # (y − F m)ᵀ Γ⁻¹ (y − F m)
    log_density: float


class LongConditioning(Conditioning):
    def __init__(self, model: FittedModel, cluster: int, chain: Chain, pooled: bool) -> None:
        super().__init__(model, cluster, chain.targets, pooled)
        self._chain = chain
        posterior = model.posteriors[cluster]
        shifted = prepare_inputs(chain.targets, model.scales, model.outputs)
        nodes = posterior.at(chain.basis.nodes)
        n_nodes = len(nodes.x)
        self._here = mean_at(posterior, [shifted])

        # The mean m and the covariance K of β, and the covariance of μ0(p) with β.
        moments = posterior.moments_at(nodes.x)
        root = moments[:, 1:]
        _, target_root = self._here.features()
        self._m = moments[:, 0]
        self._prior = root @ root.T
        self._prior[:n_nodes, :n_nodes] += nodes.unexplained(nodes)
        self._cross = target_root @ root.T
        self._cross[:, :n_nodes] += self._here.unexplained(nodes)

        self._is_target = chain.order >= len(chain.observed.residuals)
        self._ranks = np.argsort(chain.order[self._is_target])  # each target's place among them
        self._observe(chain.observed)

    def squares(self, scale: Floats) -> Floats:
        solved = self._solved(self._smoothed(None), float(scale[0]))
        return np.array([solved.squares])

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """By Fisher's identity, the derivatives are those of an M step for this one individual."""
        value = self._solved(self._smoothed(theta), 1.0).log_density
        if not math.isfinite(value):
            return np.array([-np.inf]), np.zeros(theta.shape), np.eye(theta.size)[None]
        gradient, curvature = self._score(theta)[3:]
        return np.array([value]), *self._model.space.in_theta(gradient, curvature)

    def cavities(self) -> tuple[Floats, Floats]:
        alpha, precision = np.zeros((2, len(self._both.residuals)))
        self._score(None, order=1, alpha=alpha, precision=precision)
        return alpha[~self._is_target], precision[~self._is_target]

    def _observe(self, panel: Panel) -> None:
        self._observed = panel
        self._both = self._chain.merged(panel)
        self._latest: tuple[Floats | None, _Smoothed] | None = None

    def _score(self, theta: Floats | None, **options: Any) -> tuple[Floats, ...]:
        """The scoring pass, under the posterior of β."""
        gain, weights, *_ = self._solved(self._smoothed(theta), 1.0)
        both = self._both
        coefficients = self._m + self._prior @ weights
        covariance = self._prior - self._prior @ gain @ self._prior
        root, _ = _core.pivoted_cholesky((covariance + covariance.T) / 2, 1e-12)
        mean = MeanOnRows(self._chain.basis, [np.column_stack([coefficients, root])], both)
        options |= mean.for_core(both.changed(groups=None), True)
        program, values = self._model.for_core(theta, None)
        return _core.score(
            both, program, values, weights=np.ones((1, 1)), recursive=True, **options
        )

    def _moments(
        self, theta: Floats | None, scale: Floats | None, full: bool
    ) -> tuple[Floats, ...]:
        smoothed = self._smoothed(theta)
        factor = 1.0 if scale is None else float(scale[0])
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
        symmetric = (matrix + matrix.T).ravel() / 2
        return mean, np.maximum(variance, 0), np.array([log_density]), symmetric

    def _solved(self, smoothed: _Smoothed, scale: float) -> _Solved:
        """Rows that are pooled already have nothing more to say of β."""
        gram = smoothed.gram / scale
        n = len(self._chain.observed.residuals)
        solved: Floats = np.zeros_like(gram[:-1])
        squares = float(gram[-1, -1])
        log_det = smoothed.log_det + n * math.log(2 * math.pi * scale)
        if not self._pooled and math.isfinite(log_det):
            inner = np.eye(len(self._m)) + gram[:-1, :-1] @ self._prior
            solved[:] = np.linalg.solve(inner, gram[:-1])
            squares -= float(gram[-1, :-1] @ self._prior @ solved[:, -1])
            log_det += np.linalg.slogdet(inner)[1]
        log_density = -0.5 * (log_det + squares) if math.isfinite(log_det) else -math.inf
        return _Solved(solved[:, :-1], solved[:, -1], squares, log_density)

    def _smoothed(self, theta: Floats | None) -> _Smoothed:
        """The latest result is kept, because several callers ask for the same θ."""
        if self._latest is not None:
            latest_theta, smoothed = self._latest
            if latest_theta is theta:
                return smoothed
        basis = self._chain.basis
        program, values = self._model.for_core(theta, None)
        features = basis.features(self._both)
        gram, log_det, explained, variance = _core.smooth(self._both, program, values, features)
        gram = basis.to_columns(basis.to_columns(gram).T)
        explained = basis.to_columns(explained)
        for rows in (gram, gram.T, explained):  # Replace y by the residuals y − F m.
            rows[-1] -= self._m @ rows[:-1]
        smoothed = _Smoothed(gram, log_det, explained.T[self._ranks], variance[self._ranks])
        self._latest = (theta, smoothed)
        return smoothed

    def _own_covariance(self, theta: Floats | None) -> Floats:
        """k_i(p, p) − C Ψ⁻¹ Cᵀ, with some columns of Cᵀ at a time for the smoother's features."""
        program, values = self._model.for_core(theta, None)
        x = self._here.x
        both = self._both.changed(covariates=None)
        matrix = program.matrix(values[0], x, x)
        step = min(max(_ENTRIES_AT_ONCE // len(both.x), 1), 32)
        for first in range(0, len(x), step):
            block = slice(first, first + step)
            columns = _core.Features.table(program.matrix(values[0], both.x, x[block]))
            _, _, explained, _ = _core.smooth(both, program, values, columns)
            matrix[block] -= explained[:-1, self._ranks]
        return matrix
