"""Learning the individuals' covariance: one EM step from the kernel, as in Yu, Tresp and
Schwaighofer (2005).

Write each curve as φ(t)ᵀ u plus a remainder, where u ~ N(0, I) are its whitened values at some
nodes. Under an inverse-Wishart prior worth ν individuals, M individuals change the covariance of u
by H / (ν + M), with H = Σ_i Φ_iᵀ (α_i α_iᵀ − Ψ_i⁻¹) Φ_i. The remainder stays as the kernel has it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, equal_runs
from .._model.parameters import Parameters
from .._model.spreads import of_groups
from .._numerics.linalg import whiten
from ..kernels._learned import Learned
from .bases import Basis
from .contrasts import groups_of_rows
from .costs import longest_dense, pass_costs, split_by_solver
from .passes import Passes

# Individuals of n rows can say little of more than 2 n nodes.
_NODES_FOR_A_ROW = 2
_FEWEST_NODES = 32
_MOST_NODES = 160
_MOST_RANKED_ROWS = 20_000
# A node is left out once the others explain all but this fraction of the largest variance.
_PIVOT_TOLERANCE = 1e-8
# A shape is left out if its variance changes by less than this fraction.
_LEAST_CHANGE = 2e-3
_ROWS_AT_ONCE = 20_000


class MeanCurves(NamedTuple):
    """Posterior means: of the mean process, or of each group's curve."""

    basis: Basis
    coefficients: list[Floats]  # for each group (G + E, K): K estimates, side by side


class Block(NamedTuple):
    """Some individuals, as learning takes them."""

    panel: Panel  # compact, and in pass order
    features: Floats  # Φ (N, R), with any group's multiple of the kernel
    residuals: Floats  # (N, K): about each estimate of the mean
    labels: NDArray[np.int32]  # (N): each row's place among the distinct inputs
    first_rows: Ints  # one at each of those


class Learner:
    """For the individuals of some passes, under their fitted kernel. Its methods take a θ that
    may differ from the fitted one in its noise."""

    def __init__(self, passes: Passes, parameters: Parameters) -> None:
        self.passes = passes
        self._space = parameters.space
        self._least_theta, self._multiples = self._space.least_kernel(parameters.theta)
        self._values = self._space.values(self._least_theta)
        self._nodes = _nodes_for(passes.panel)
        at_nodes = self._space.program.matrix(self._values, self._nodes, self._nodes)
        factor, pivots = _core.pivoted_cholesky(at_nodes, _PIVOT_TOLERANCE)
        # φ(t) = k(t, nodes) to_features
        self._to_features = np.zeros(factor.shape)
        self._to_features[pivots] = whiten(np.eye(len(pivots)), factor[pivots])

    @property
    def n_features(self) -> int:
        return len(self._to_features.T)

    def block(self, panel: Panel, means: MeanCurves) -> Block:
        panel = panel.compact()
        found = _core.label_equal(panel.x, len(panel.x))
        assert found is not None
        labels, first_rows = found
        distinct = panel.x[first_rows]
        features = self._space.program.matrix(self._values, distinct, self._nodes)
        features = (features @ self._to_features)[labels]
        groups = groups_of_rows(panel)
        if len(self._multiples) > 1:
            features *= np.sqrt(of_groups(self._multiples, groups))[:, None]

        interpolant = means.basis.interpolant(distinct)
        n_nodes = interpolant.shape[1]
        fitted = np.empty((len(labels), means.coefficients[0].shape[1]))
        for rows in equal_runs(groups):
            coefficients = means.coefficients[groups[rows.start]]
            fitted[rows] = (interpolant @ coefficients[:n_nodes])[labels[rows]]
            fitted[rows] += coefficients[n_nodes]  # the level
            if panel.covariates is not None:
                fitted[rows] += panel.covariates[rows] @ coefficients[n_nodes + 1 :]
        return Block(panel, features, panel.residuals[:, None] - fitted, labels, first_rows)

    def sums(self, block: Block, theta: Floats) -> Floats:
        """H (K, R, R), about each estimate of the mean."""
        panel = block.panel.changed(
            residuals=block.residuals[:, -1].copy(), covariates=block.residuals[:, :-1].copy()
        )
        panel = panel.select(np.argsort(panel.counts, kind="stable"))
        features = _core.Features.table(block.features, np.arange(len(panel.x), dtype=np.int32))
        longest = longest_dense(self._space.program.n_states, 0)

        def work(chunk: slice) -> Floats:
            part = panel.select(chunk)
            # An individual's scale multiplies its features' variance too.
            weights = np.ones(len(part)) if part.scale is None else part.scale
            program, values = self._space.for_core(self.theta_of(part, theta), part.scale)
            recursive = bool(part.counts[-1] > longest)
            return _core.learn(part, program, values, weights, features, recursive)

        costs = pass_costs(panel.counts, self.n_features, longest)
        chunks = split_by_solver(panel.counts, costs, longest, 4.0 * self.n_features**2)
        total: Floats = np.sum(list(self.passes.workers.map(work, chunks)), axis=0)
        return total

    def sum_over(self, panel: Panel, means: MeanCurves, theta: Floats) -> Floats:
        """H (R, R) of any number of individuals, about one estimate of the mean."""
        total = np.zeros((self.n_features, self.n_features))
        for members in equal_runs(panel.counts.cumsum() // _ROWS_AT_ONCE):
            total += self.sums(self.block(panel.select(members), means), theta)[0]
        return total

    def theta_of(self, panel: Panel, theta: Floats) -> Floats:
        """(S), or (M, S) if groups have spreads of their own."""
        by_group = self._space.by_group(theta)
        if len(by_group) == 1 or panel.groups is None:
            return by_group[0]
        return of_groups(by_group, panel.groups)

    def lines(self, x: Floats) -> Floats:
        """(n, 1 + d): a level and a slope along each input, at shifted inputs."""
        scales = self.passes.scales
        middle = scales.shifted(scales.start + scales.span / 2)
        return np.column_stack([np.ones(len(x)), (x - middle) / scales.span])

    def of_lines(self, covariance: Floats) -> Floats:
        """A covariance of the `lines`' coefficients, as a change (R, R) in that of u."""
        directions = self._to_features.T @ self.lines(self._nodes)
        return directions @ covariance @ directions.T

    def term(self, change: Floats) -> Learned | None:
        """What a change (R, R) in the covariance of u adds to the kernel; None if nothing."""
        weights, directions = principal_changes(change)
        if len(weights) == 0:
            return None
        nodes = self._nodes + self.passes.scales.shift
        base = self._space.kernel(self._least_theta)
        return Learned(base, nodes, self._to_features @ directions, weights)


def principal_changes(change: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues that matter, rising, and their eigenvectors as columns."""
    eigenvalues, eigenvectors = np.linalg.eigh(change)
    matters = np.abs(eigenvalues) > _LEAST_CHANGE
    return eigenvalues[matters], eigenvectors[:, matters]


def _nodes_for(panel: Panel) -> Floats:
    """The distinct inputs if they are few, and otherwise some that are evenly spaced in rank."""
    typical_length = float(panel.counts @ panel.counts / panel.counts.sum())
    most = min(max(round(_NODES_FOR_A_ROW * typical_length), _FEWEST_NODES), _MOST_NODES)
    found = _core.label_equal(panel.x, most)
    if found is not None:
        _, first_rows = found
        return _in_order(panel.x[first_rows])
    some = panel.select(slice(None, None, 1 + len(panel.x) // _MOST_RANKED_ROWS))
    ranked = _in_order(panel.x[some.rows()])
    ranks = np.linspace(0, len(ranked) - 1, most).round().astype(np.int64)
    nodes = ranked[ranks]
    is_new = np.append(True, (nodes[1:] != nodes[:-1]).any(axis=1))
    return nodes[is_new]


def _in_order(x: Floats) -> Floats:
    return x[np.lexsort(x.T[::-1])]
