"""SciPy's routines without its checks, which cost more than the work on small arrays."""

import numpy as np
from scipy.linalg import blas, lapack

from .._data.ragged import Floats


def cholesky(matrix: Floats) -> Floats:
    """The lower factor. Raises `LinAlgError` if there is none."""
    upper, failure = lapack.dpotrf(matrix.T) if matrix.size else (matrix, 0)
    if failure:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return upper.T


def whiten(rows: Floats, lower: Floats) -> Floats:
    """Each row b of rows (m, n) as L⁻¹ b."""
    return blas.dtrsm(1.0, lower.T, rows.T, trans_a=1).T if rows.size else rows.copy()


def back_substitute(rows: Floats, lower: Floats) -> Floats:
    """Each row b of rows (m, n) as L⁻ᵀ b."""
    return blas.dtrsm(1.0, lower.T, rows.T).T if rows.size else rows.copy()


def solve(matrix: Floats, columns: Floats) -> Floats:
    """A⁻¹ B"""
    *_, solution, failure = lapack.dgesv(matrix, columns)
    if failure:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if matrix.size == 0:
        return np.zeros(0), matrix
    values, vectors, failure = lapack.dsyevd(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def softmax(log_odds: Floats, axis: int) -> Floats:
    odds = np.exp(log_odds - log_odds.max(axis=axis, keepdims=True))
    return odds / odds.sum(axis=axis, keepdims=True)
