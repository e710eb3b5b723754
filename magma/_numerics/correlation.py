"""Correlation matrices from numbers that are free to take any value."""

from collections.abc import Callable

import numpy as np

from .._data.ragged import Floats

# The matrix is moved this far towards the identity, so that rounding never makes it singular.
_MARGIN = 1e-6


class BlockCorrelation:
    """R = D^−½ S D^−½, where S = exp(A + Aᵀ) and D has the diagonal blocks of S.

    A and R are (P, Q, P, Q): P by P blocks of Q by Q. Only the blocks of A below the diagonal may
    be other than zero, and the diagonal blocks of R are the identity. For two variables, A is
    Fisher's z. The order of the blocks does not matter, as it would for a Cholesky factor.
    """

    def __init__(self, lower: Floats) -> None:
        self._shape = lower.shape
        n_blocks, size = lower.shape[:2]
        flat = lower.reshape(n_blocks * size, -1)
        self._exponential = _MatrixFunction(flat + flat.T, np.exp, np.exp)
        self._diagonal = np.arange(n_blocks)
        self._roots = _MatrixFunction(
            self._blocks(self._exponential.value), lambda v: v**-0.5, lambda v: -0.5 * v**-1.5
        )
        self._scaling = self._from_blocks(self._roots.value)
        matrix = self._scaling @ self._exponential.value @ self._scaling
        self.matrix = ((1 - _MARGIN) * (matrix + matrix.T) / 2).reshape(self._shape)
        self.matrix[self._diagonal, :, self._diagonal] = np.eye(size)

    def pull_back(self, gradient: Floats) -> Floats:
        """From a gradient in the blocks of R below the diagonal, to that in A."""
        flat = gradient.reshape(self._scaling.shape)
        by_matrix = (1 - _MARGIN) * (flat + flat.T) / 2
        by_scaling = by_matrix @ self._scaling @ self._exponential.value
        by_blocks = self._roots.pull_back(self._blocks(by_scaling + by_scaling.T))
        by_exponential = self._scaling @ by_matrix @ self._scaling + self._from_blocks(by_blocks)
        return 2 * self._exponential.pull_back(by_exponential).reshape(self._shape)

    def _blocks(self, flat: Floats) -> Floats:
        """(P, Q, Q): those on the diagonal."""
        return flat.reshape(self._shape)[self._diagonal, :, self._diagonal]

    def _from_blocks(self, blocks: Floats) -> Floats:
        matrix = np.zeros(self._shape)
        matrix[self._diagonal, :, self._diagonal] = blocks
        return matrix.reshape(self._shape[0] * self._shape[1], -1)


class _MatrixFunction:
    """f of some symmetric matrices, with the derivative of Daleckii and Krein."""

    def __init__(
        self, matrices: Floats, f: Callable[[Floats], Floats], slope: Callable[[Floats], Floats]
    ) -> None:
        values, self._vectors = np.linalg.eigh(matrices)
        self._transposed = self._vectors.swapaxes(-1, -2)
        self.value = self._vectors * f(values)[..., None, :] @ self._transposed
        # Each pair of eigenvalues has a divided difference, or the slope where they all but tie.
        a, b = values[..., :, None], values[..., None, :]
        are_apart = np.abs(a - b) > 1e-6 * np.maximum(np.abs(a), 1)
        self._slopes = np.divide(f(a) - f(b), a - b, out=slope((a + b) / 2), where=are_apart)

    def pull_back(self, gradient: Floats) -> Floats:
        rotated = self._transposed @ gradient @ self._vectors
        return self._vectors @ (rotated * self._slopes) @ self._transposed
