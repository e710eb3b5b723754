"""Three ways to represent μ0 by its values at nodes: μ0(t) = w(t)ᵀ μ0(Z) + level."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.ragged import Floats
from .curves import Curves
from .linalg import divide, pivoted_cholesky

#: Gives the core's features for some individuals.
FeatureSource = Callable[[Curves], _core.Features]

#: Nodes are taken until what they miss of the prior variance is below this share.
PIVOT_TOLERANCE = 1e-14
_LARGEST_TABLE = 1 << 24


class Basis:
    nodes: Floats
    #: Whether the cap on nodes binds, so that the nodes miss a part of μ0.
    approximate = False

    def weights(self, x: Floats) -> Floats:
        """w(x) (n, G)"""
        raise NotImplementedError

    def features(self, curves: Curves) -> _core.Features:
        """Functions that span w and the constant, for the pooling pass."""
        raise NotImplementedError

    def gram(self, pooled: Floats) -> Floats:
        """The pooled products of [features, y] as those of [w, 1, y]."""
        raise NotImplementedError

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        """The functions [w(t), 1] · values (G + 1, C), on the rows x that are being fitted."""
        raise NotImplementedError

    def residual(self, curves: Curves) -> _core.MeanCovariance | None:
        """The covariance of the part of μ0 that the nodes miss."""
        return None

    def costs(self, curves: Curves) -> tuple[Floats, float]:
        """Rough nanoseconds to pool each individual, and to set up a chunk of them."""
        return curves.costs(len(self.nodes)), 4.0 * len(self.nodes) ** 2


class Grid(Basis):
    """The paper's pooled grid: the nodes are the distinct inputs, and w is one-hot."""

    def __init__(self, nodes: Floats, index: NDArray[np.int32]) -> None:
        self.nodes, self._index = nodes, index

    def weights(self, x: Floats) -> Floats:
        found = _core.label_equal(np.concatenate([self.nodes, x]), len(self.nodes))
        assert found is not None, "the inputs lie on the grid"
        weights = np.zeros((len(x), len(self.nodes)))
        weights[np.arange(len(x)), found[0][len(self.nodes) :]] = 1
        return weights

    def features(self, curves: Curves) -> _core.Features:
        return _core.Features.one_hot(self._index, len(self.nodes))

    def gram(self, pooled: Floats) -> Floats:
        size = len(self.nodes)
        gram = np.empty((size + 2, size + 2))
        gram[:size, :size], gram[-1, -1] = pooled[:-1, :-1], pooled[-1, -1]
        gram[-1, :size] = gram[:size, -1] = pooled[-1, :-1]
        level = pooled[:-1].sum(axis=0)
        gram[-2] = gram[:, -2] = np.concatenate([level[:-1], [level[:-1].sum(), level[-1]]])
        return gram

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        features = _core.Features.table(values[:-1] + values[-1], self._index)
        return lambda curves: features

    def costs(self, curves: Curves) -> tuple[Floats, float]:
        return curves.costs(0), 4.0 * len(self.nodes) ** 2


class Chebyshev(Basis):
    """Polynomial interpolation on an interval. Its weights do not depend on the kernel, and it is
    exact to rounding for every kernel that is smooth enough for its size."""

    def __init__(self, low: float, high: float, size: int) -> None:
        self._interval = centre, half_width = (low + high) / 2, (high - low) / 2
        self.nodes = (centre + half_width * chebyshev_points(size))[:, None]
        self._to_coefficients = _to_coefficients(size)

    def weights(self, x: Floats) -> Floats:
        centre, half_width = self._interval
        size = len(self.nodes)
        polynomials = np.polynomial.chebyshev.chebvander((x[:, 0] - centre) / half_width, size - 1)
        return polynomials @ self._to_coefficients[:size, :size]

    def features(self, curves: Curves) -> _core.Features:
        return _core.Features.chebyshev(*self._interval, len(self.nodes))

    def gram(self, pooled: Floats) -> Floats:
        return self._to_coefficients.T @ pooled @ self._to_coefficients

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        coefficients = values.T @ self._to_coefficients[:-1, :-1].T
        features = _core.Features.chebyshev(*self._interval, len(self.nodes), coefficients)
        return lambda curves: features


def chebyshev_points(size: int) -> Floats:
    return np.cos(np.arange(size) * (np.pi / (size - 1)))


@functools.lru_cache(maxsize=32)
def _to_coefficients(size: int) -> Floats:
    """From [values at the points, level, y] to [Chebyshev coefficients, y]: a cosine transform."""
    degree = size - 1
    turns = np.outer(np.arange(size), np.arange(size)) % (2 * degree)
    matrix = np.zeros((size + 1, size + 2))
    matrix[:size, :size] = np.cos(np.arange(2 * degree) * (np.pi / degree))[turns] * (2 / degree)
    matrix[[0, degree]] /= 2
    matrix[:, [0, degree]] /= 2
    matrix[0, size] = matrix[size, size + 1] = 1
    matrix.flags.writeable = False
    return matrix


class Pivots(Basis):
    """Kernel interpolation, w(t) = K_ZZ⁻¹ k0(Z, t), for any kernel in any dimension. Its weights
    hold for one θ0 only. Several rows of `values` stand for the mean of their kernels."""

    def __init__(self, program: _core.Program, values: Floats, nodes: Floats, capped: bool) -> None:
        self._program, self._values = program, values
        factor, pivots = pivoted_cholesky(self._covariance(nodes, nodes), PIVOT_TOLERANCE)
        self.nodes, self._factor = nodes[pivots], np.asfortranarray(factor[pivots])
        self.approximate = capped and len(pivots) == len(nodes)

    def _covariance(self, a: Floats, b: Floats) -> Floats:
        return mean_covariance(self._program, self._values, a, b)

    def _whitened(self, x: Floats) -> Floats:
        return divide(self._covariance(x, self.nodes), self._factor)

    def weights(self, x: Floats) -> Floats:
        return divide(self._whitened(x), self._factor, transposed=False)

    def features(self, curves: Curves) -> _core.Features:
        x = curves.x[curves.rows()]
        return _core.Features.table(np.hstack([self._whitened(x), np.ones((len(x), 1))]))

    def gram(self, pooled: Floats) -> Floats:
        gram = pooled.copy()
        for _ in range(2):
            gram[:, :-2] = divide(gram[:, :-2], self._factor, transposed=False)
            gram = gram.T.copy()
        return (gram + gram.T) / 2

    def series(self, values: Floats, x: Floats) -> FeatureSource:
        coefficients = divide(values[:-1].T, self._factor).T

        def table(rows: Floats) -> Floats:
            return self._whitened(rows) @ coefficients + values[-1]

        if len(x) * max(values.shape) > _LARGEST_TABLE:
            return lambda curves: _core.Features.table(table(x[curves.rows()]))
        features = _core.Features.table(table(x), np.arange(len(x), dtype=np.int32))
        return lambda curves: features

    def residual(self, curves: Curves) -> _core.MeanCovariance | None:
        if not self.approximate:
            return None
        features = _core.Features.table(self._whitened(curves.x[curves.rows()]))
        return _core.MeanCovariance(self._program, self._values[0], features, features.size)

    def missed_variance(self, x: Floats) -> Floats:
        """The prior variance at x that the nodes do not explain."""
        whitened = self._whitened(x)
        prior = np.mean([self._program.diagonal(row, x) for row in self._values], axis=0)
        return np.maximum(prior - np.einsum("ij,ij->i", whitened, whitened), 0)

    def costs(self, curves: Curves) -> tuple[Floats, float]:
        costs, overhead = super().costs(curves)
        return 3 * costs, overhead


def mean_covariance(program: _core.Program, values: Floats, a: Floats, b: Floats) -> Floats:
    """The mean of the kernels in the rows of `values`."""
    if len(values) == 1:
        return program.matrix(values[0], a, b)
    return np.mean([program.matrix(row, a, b) for row in values], axis=0)
