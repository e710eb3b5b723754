"""The passes over individuals on a small pooled grid, where many may have the same inputs.

Those with the same inputs make a pattern, and share one factor of Ψ. The kernel and its derivatives
are evaluated once on the grid, and not once for each individual.
"""

from __future__ import annotations

import threading

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.parameter_space import ParameterSpace
from .._model.scores import Scores, Totals
from .._model.statistics import Statistics
from .bases import Basis, Pivots
from .mean_on_rows import MeanOnRows

# The kernel's derivatives on a larger grid would not fit in the cache.
_LARGEST_GRID = 128
# Nor would more rows and entries of factors than this. Threads then repay the general passes too.
_MOST_ENTRIES = 1_000_000
# The general passes' overheads, counted in entries of the kernel: for an individual, and in all.
_OVERHEAD_EACH = 25
_OVERHEAD = 3000


class PatternPasses:
    """For common parameters and one mean process, with or without scales."""

    def __init__(self, panel: Panel, grid: Floats, places: NDArray[np.int32], edges: Ints) -> None:
        self._panel = panel
        self._grid = grid
        self._patterns = _core.Patterns(panel, grid, places, edges)
        self._lock = threading.Lock()  # The core keeps the latest factors.
        self._interpolants: dict[Basis, Floats | None] = {}
        # Factoring costs as much as if every individual had this many rows.
        cubes = panel.counts[edges[:-1]].astype(np.float64) ** 3
        self._effective_length = float(cubes.sum() / panel.counts.sum()) ** 0.5

    @classmethod
    def of(cls, panel: Panel) -> PatternPasses | None:
        """None where the general passes are needed, or are quicker."""
        extras = (panel.noise_factors, panel.noise_offsets, panel.covariates, panel.groups)
        if any(extra is not None for extra in extras) or len(panel.x) > _MOST_ENTRIES:
            return None
        found = _core.label_equal(panel.x, _LARGEST_GRID)
        if found is None or panel.counts.item(0) == 0:
            return None
        places, first_rows = found
        n_entries = int(panel.counts @ panel.counts)
        if len(first_rows) ** 2 > n_entries + _OVERHEAD_EACH * len(panel) + _OVERHEAD:
            return None
        edges = _edges_of_patterns(panel)
        lengths = panel.counts[edges[:-1]]
        if len(panel.x) + lengths @ lengths > _MOST_ENTRIES:
            return None
        return cls(panel, panel.x[first_rows], places, edges)

    def suit(self, space: ParameterSpace, basis: Basis) -> bool:
        if space.compiled.runs_in_numpy or isinstance(basis, Pivots):
            return False
        is_cheap = self._effective_length <= basis.longest_dense(space.program.n_states)
        return is_cheap and len(basis.nodes) <= _LARGEST_GRID

    def pool(
        self,
        space: ParameterSpace,
        theta: Floats,
        weights: Floats,
        scale: Floats | None,
        basis: Basis,
    ) -> Statistics:
        """Raises FactorError with the individual's ID."""
        values = space.values(theta)
        interpolant = self._interpolant(basis)
        try:
            with self._lock:
                gram, normaliser = _core.pool_patterns(
                    self._patterns, space.program, values, weights, scale, interpolant
                )
        except _core.FactorError as error:
            raise _core.FactorError(self._panel.id_of(error.args[0])) from None
        return Statistics(basis.nodes, gram, normaliser)

    def score(
        self,
        space: ParameterSpace,
        theta: Floats,
        weights: Floats,
        scale: Floats | None,
        mean: MeanOnRows,
        order: int,
        alpha: Floats | None,
    ) -> Scores:
        """With the derivatives summed."""
        found = self._score(space, theta, weights, scale, mean, order, alpha)
        objective, squares, gradient, curvature = found
        counts = self._panel.counts
        return Scores(counts, objective.T, squares.T, weights, gradient[0], curvature[0], scale)

    def totals_at(
        self, space: ParameterSpace, thetas: Floats, weights: Floats, mean: MeanOnRows, order: int
    ) -> Totals:
        objective, squares, *derivatives = self._score(space, thetas, weights, None, mean, order)
        return Totals(objective.dot(weights), squares.dot(weights), *derivatives)

    def _score(
        self,
        space: ParameterSpace,
        theta: Floats,
        weights: Floats,
        scale: Floats | None,
        mean: MeanOnRows,
        order: int,
        alpha: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        values = space.values(theta)
        interpolant = self._interpolant(mean.basis)
        (moments,) = mean.moments
        with self._lock:
            objective, squares, gradient, curvature = _core.score_patterns(
                self._patterns,
                space.program,
                values,
                weights,
                scale,
                interpolant,
                moments,
                order,
                alpha,
            )
        if order:
            gradient, curvature = space.in_theta(gradient, curvature)
        return objective, squares, gradient, curvature

    def _interpolant(self, basis: Basis) -> Floats | None:
        """From the nodes to the grid. None says that they are the same."""
        if basis not in self._interpolants:
            is_same = np.array_equal(basis.nodes, self._grid)
            self._interpolants[basis] = None if is_same else basis.interpolant(self._grid)
        return self._interpolants[basis]


def _edges_of_patterns(panel: Panel) -> Ints:
    """Where each run of individuals with the same inputs starts, and where the last one ends."""
    found = _core.label_equal(panel.x, len(panel), panel.starts, panel.counts)
    assert found is not None
    labels, _ = found
    is_edge = np.ones(len(labels) + 1, dtype=bool)
    np.not_equal(labels[1:], labels[:-1], out=is_edge[1:-1])
    return is_edge.nonzero()[0]
