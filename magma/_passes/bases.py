"""Four ways to represent μ0 by its values at nodes Z: μ0(t) = w(t)ᵀ μ0(Z) + level."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._numerics.caching import cached_property
from .._numerics.linalg import back_substitute, whiten
from ..kernels._splines import locate
from .costs import longest_dense, pass_costs

#: Gives the core's features for some individuals.
FeatureSource = Callable[[Panel], _core.Features]

#: Nodes are taken until what they miss of the prior variance is below this fraction.
PIVOT_TOLERANCE = 1e-14
_LARGEST_TABLE = 1 << 24
_ROWS_FOR_ERROR = 10_000
# Pooling on pieces is the quicker from so many nodes and rows.
_NODES_FOR_PIECES = 72
_ROWS_FOR_PIECES = 3000
# EQ needs about 4 Chebyshev nodes for each length-scale, and a piece holds over 3 of those exactly.
_NODES_FOR_A_PIECE = 13


class Basis:
    nodes: Floats
    #: Whether the cap on nodes binds, so that the nodes miss a part of μ0.
    approximate = False
    #: The same for the inputs beyond an `Interpolated` kernel's knots, which get no penalty.
    thinned = False

    def on(self, x: Floats) -> Basis:
        """The same basis, for other rows than those it was chosen for."""
        return self

    def for_pooling(self, panel: Panel, n_states: int) -> Basis:
        """One with the same nodes, whose `features` are the quickest to pool for these rows."""
        return self

    def interpolant(self, x: Floats) -> Floats:
        """w(x) (n, G)"""
        raise NotImplementedError

    def features(self, panel: Panel) -> _core.Features:
        """Functions that span w and the constant, for the pooling pass."""
        raise NotImplementedError

    def to_columns(self, pooled: Floats) -> Floats:
        """Rows for the features and then others, as rows for w, the constant and those others."""
        raise NotImplementedError

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        """The functions [w(t), 1] · values (G + 1, C), on the rows x that are being fitted."""
        raise NotImplementedError

    def residual(self, panel: Panel) -> _core.MeanCovariance | None:
        """The covariance of the part of μ0 that the nodes miss."""
        return None

    def missed_variance(self, x: Floats) -> float:
        """The prior variance of that part, as a mean over the inputs."""
        return 0.0

    def longest_dense(self, n_states: int) -> float:
        """The most rows for which the dense solver is the quicker."""
        return longest_dense(n_states, 0, self.approximate)

    def costs(self, counts: Ints, longest: float) -> Floats:
        """Estimated nanoseconds to pool each individual."""
        return pass_costs(counts, len(self.nodes), longest)


class Grid(Basis):
    """The paper's pooled grid: the nodes are the distinct inputs, and w is one-hot."""

    def __init__(
        self, nodes: Floats, index: NDArray[np.int32], fraction: Floats | None = None
    ) -> None:
        self.nodes = nodes
        # Each row's node and, between knots, the fraction of the way to the next node.
        self._places = index, fraction

    def on(self, x: Floats) -> Basis:
        moved = copy.copy(self)
        moved._places = self._locate(x)
        return moved

    def _locate(self, x: Floats) -> tuple[NDArray[np.int32], Floats | None]:
        found = _core.label_equal(np.concatenate([self.nodes, x]), len(self.nodes))
        assert found is not None, "the inputs lie on the grid"
        labels, _ = found
        return labels[len(self.nodes) :], None

    def interpolant(self, x: Floats) -> Floats:
        index, _ = self._locate(x)
        return np.eye(len(self.nodes))[index]

    def features(self, panel: Panel) -> _core.Features:
        return _core.Features.local(len(self.nodes), *self._places)

    def to_columns(self, pooled: Floats) -> Floats:
        at_nodes = pooled[: len(self.nodes)]
        others = pooled[len(self.nodes) :]
        constant = np.add.reduce(at_nodes, keepdims=True)  # The weights w add up to 1.
        return np.concatenate([at_nodes, constant, others])

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        features = _core.Features.table(values[:-1] + values[-1], *self._places)
        return lambda panel: features

    def longest_dense(self, n_states: int) -> float:
        return longest_dense(n_states, len(self.nodes))

    def costs(self, counts: Ints, longest: float) -> Floats:
        # Only the state-space solver pays for a column for each node.
        state_space_rows = np.where(counts > longest, counts, 0)
        return pass_costs(counts, 0, longest) + state_space_rows * 0.03 * len(self.nodes) ** 2


class Knots(Grid):
    """For an `Interpolated` kernel: its knots, and the distinct inputs beyond them. If those are
    too many, they are thinned, and interpolated too."""

    def __init__(
        self, program: _core.Program, values: Floats, knots: Floats, x: Floats, most: int
    ) -> None:
        self._program = program
        self._values = values
        self._range = knots[[0, -1]]
        t = x[:, 0]
        beyond = np.unique(t[(t < knots[0]) | (t > knots[-1])])
        room = max(most - len(knots), 2)
        self.thinned = len(beyond) > room
        if self.thinned:
            kept = np.linspace(0, len(beyond) - 1, room).round().astype(np.int64)
            beyond = beyond[kept]
        self.nodes = np.sort(np.concatenate([knots, beyond]))[:, None]
        self._places = self._locate(x)

    def _locate(self, x: Floats) -> tuple[NDArray[np.int32], Floats | None]:
        return locate(self.nodes[:, 0], x[:, 0])

    def interpolant(self, x: Floats) -> Floats:
        piece, fraction = locate(self.nodes[:, 0], x[:, 0])
        rows = np.arange(len(x))
        matrix = np.zeros((len(x), len(self.nodes)))
        matrix[rows, piece] = 1 - fraction
        matrix[rows, piece + 1] = fraction
        return matrix

    def missed_variance(self, x: Floats) -> float:
        if not self.thinned:
            return 0.0
        x = _rows_for_error(x)
        w = self.interpolant(x)
        among_nodes = self._program.matrix(self._values, self.nodes, self.nodes)
        with_nodes = self._program.matrix(self._values, x, self.nodes)
        # The variance of μ0(t) − wᵀ μ0(Z) is k0(t, t) + wᵀ K w − 2 wᵀ k0(Z, t).
        errors = self._program.diagonal(self._values, x)
        errors += (w * (w @ among_nodes - 2 * with_nodes)).sum(axis=1)
        is_beyond = (x[:, 0] < self._range[0]) | (x[:, 0] > self._range[1])
        return float(np.mean(np.abs(errors) * is_beyond))


class Chebyshev(Basis):
    """Polynomial interpolation on an interval. Its w does not depend on the kernel, and it is
    exact to rounding for every kernel that is smooth enough for its size. If that kernel is `EQ`,
    it can be pooled on pieces."""

    def __init__(self, low: float, high: float, size: int, is_for_eq: bool = False) -> None:
        self.is_for_eq = is_for_eq
        self.width = high - low
        centre = (low + high) / 2
        half_width = (high - low) / 2
        self._interval = (centre, half_width)
        self.nodes = (centre + half_width * chebyshev_points(size))[:, None]
        self._to_coefficients = _to_coefficients(size)

    def for_pooling(self, panel: Panel, n_states: int) -> Basis:
        if not self.is_for_eq or len(self.nodes) < _NODES_FOR_PIECES:
            return self
        is_dense = panel.counts.max() <= min(self.longest_dense(n_states), len(self.nodes))
        return self._in_pieces if is_dense and panel.counts.sum() >= _ROWS_FOR_PIECES else self

    @cached_property
    def _in_pieces(self) -> Pieces:
        return Pieces(self, *self._interval)

    def interpolant(self, x: Floats) -> Floats:
        centre, half_width = self._interval
        size = len(self.nodes)
        standardised = (x[:, 0] - centre) / half_width
        polynomials = np.polynomial.chebyshev.chebvander(standardised, size - 1)
        return polynomials @ self._to_coefficients[:, :size]

    def features(self, panel: Panel) -> _core.Features:
        return _core.Features.chebyshev(*self._interval, len(self.nodes))

    def to_columns(self, pooled: Floats) -> Floats:
        size = len(self.nodes)
        return np.concatenate([self._to_coefficients.T @ pooled[:size], pooled[size:]])

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        coefficients = self._to_coefficients @ values
        features = _core.Features.chebyshev(*self._interval, len(self.nodes), coefficients)
        return lambda panel: features


class Pieces(Basis):
    """A `Chebyshev` basis for `EQ`, as it is pooled: through a polynomial of low degree on each
    piece of the interval. That is as exact, and a row then has few features that are not 0."""

    def __init__(self, whole: Chebyshev, centre: float, half_width: float) -> None:
        self.nodes = whole.nodes
        n_pieces = math.ceil(len(self.nodes) / _NODES_FOR_A_PIECE)
        self._description = (centre, half_width, n_pieces)
        size = _core.POLYNOMIALS_ON_A_PIECE
        places = np.arange(n_pieces)[:, None] + (chebyshev_points(size) + 1) / 2
        x = centre + half_width * (2 * places.reshape(-1, 1) / n_pieces - 1)
        columns = np.column_stack([whole.interpolant(x), np.ones(len(x))])
        # The coefficients of [w, 1] on each piece.
        by_piece = _to_coefficients(size)[:, :size] @ columns.reshape(n_pieces, size, -1)
        self._coefficients = by_piece.reshape(len(x), -1)

    def features(self, panel: Panel) -> _core.Features:
        return _core.Features.pieces(*self._description)

    def to_columns(self, pooled: Floats) -> Floats:
        size = len(self._coefficients)
        return np.concatenate([self._coefficients.T @ pooled[:size], pooled[size:]])


@functools.cache
def chebyshev_points(size: int) -> Floats:
    points = np.cos(np.arange(size) * (np.pi / (size - 1)))
    points.flags.writeable = False
    return points


@functools.lru_cache(maxsize=32)
def _to_coefficients(size: int) -> Floats:
    """From [values at the points, level] to Chebyshev coefficients: a cosine transform."""
    degree = size - 1
    # The angles are multiples of π / degree, so only one period of cosines is computed.
    cosines = np.cos(np.arange(2 * degree) * (np.pi / degree))
    multiples = np.outer(np.arange(size), np.arange(size)) % (2 * degree)
    matrix = np.zeros((size, size + 1))
    matrix[:, :size] = cosines[multiples] * (2 / degree)
    matrix[[0, degree]] /= 2
    matrix[:, [0, degree]] /= 2
    matrix[0, size] = 1
    matrix.flags.writeable = False
    return matrix


class DistinctInputs(NamedTuple):
    x: Floats
    places: NDArray[np.int32]  # each row's place among them


class Pivots(Basis):
    """Kernel interpolation, w(t) = K_ZZ⁻¹ k0(Z, t), for any kernel in any dimension. Its w holds
    for one θ0 only. Several rows of `values` stand for the mean of their kernels. Given the
    rows' `distinct` inputs, it finds their features once for all the passes."""

    def __init__(
        self,
        program: _core.Program,
        values: Floats,
        nodes: Floats,
        capped: bool,
        distinct: DistinctInputs | None = None,
    ) -> None:
        self._program = program
        self._values = values
        self._distinct = distinct
        factor, pivots = _core.pivoted_cholesky(self._covariance(nodes, nodes), PIVOT_TOLERANCE)
        self.nodes = nodes[pivots]
        self._factor = factor[pivots]
        self.approximate = capped and len(pivots) == len(nodes)

    def on(self, x: Floats) -> Basis:
        moved = copy.copy(self)
        moved._distinct = None
        return moved

    def _covariance(self, a: Floats, b: Floats) -> Floats:
        if len(self._values) == 1:
            return self._program.matrix(self._values[0], a, b)
        return np.mean([self._program.matrix(row, a, b) for row in self._values], axis=0)

    def _whitened(self, x: Floats) -> Floats:
        return whiten(self._covariance(x, self.nodes), self._factor)

    def interpolant(self, x: Floats) -> Floats:
        return back_substitute(self._whitened(x), self._factor)

    def _table(self, x: Floats) -> Floats:
        """The features: L⁻¹ k0(Z, t) for K_ZZ = L Lᵀ, and then the constant."""
        return np.hstack([self._whitened(x), np.ones((len(x), 1))])

    @cached_property
    def _distinct_table(self) -> Floats:
        assert self._distinct is not None
        return self._table(self._distinct.x)

    def features(self, panel: Panel) -> _core.Features:
        if self._distinct is not None:
            return _core.Features.table(self._distinct_table, self._distinct.places)
        return _core.Features.table(self._table(panel.x[panel.rows()]))

    def to_columns(self, pooled: Floats) -> Floats:
        size = len(self.nodes)
        at_nodes = back_substitute(pooled[:size].T, self._factor).T
        return np.concatenate([at_nodes, pooled[size:]])

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        coefficients = np.vstack([whiten(values[:-1].T, self._factor).T, values[-1]])
        if self._distinct is not None:
            table = self._distinct_table
            index = self._distinct.places
        elif len(x) * max(values.shape) <= _LARGEST_TABLE:
            table = self._table(x)
            index = np.arange(len(x), dtype=np.int32)
        else:
            return lambda panel: _core.Features.table(self._table(x[panel.rows()]) @ coefficients)
        features = _core.Features.table(table @ coefficients, index)
        return lambda panel: features

    def residual(self, panel: Panel) -> _core.MeanCovariance | None:
        if not self.approximate:
            return None
        features = _core.Features.table(self._whitened(panel.x[panel.rows()]))
        return _core.MeanCovariance(features, self._program, self._values[0], features.size)

    def missed_variance(self, x: Floats) -> float:
        if not self.approximate:
            return 0.0
        x = _rows_for_error(x)
        prior = np.mean([self._program.diagonal(row, x) for row in self._values], axis=0)
        explained = (self._whitened(x) ** 2).sum(axis=1)
        return float(np.maximum(prior - explained, 0).mean())

    def costs(self, counts: Ints, longest: float) -> Floats:
        return 3 * super().costs(counts, longest)


def _rows_for_error(x: Floats) -> Floats:
    """Evenly spaced rows, enough to estimate the approximation's error."""
    stride = math.ceil(len(x) / _ROWS_FOR_ERROR)
    return x[::stride]
