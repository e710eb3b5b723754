"""SciPy's routines without its checks, which cost more than the work on small arrays."""

import numpy as np
from scipy.linalg import blas, lapack

from .._data.ragged import Floats, Ints

#: Relative to the largest variance: what is left of a covariance below this is rounding error.
ROUNDING = 1e-15


def pivoted_cholesky(matrix: Floats, tolerance: float = ROUNDING) -> tuple[Floats, Ints]:
    """L (n, r) with matrix ≈ L Lᵀ, and the r pivots: L[pivots] is lower triangular."""
    largest = matrix.diagonal().max(initial=0)
    if not largest > 0:
        return np.zeros((len(matrix), 0)), np.zeros(0, dtype=np.int64)
    packed, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance * largest, lower=1)
    order = order.astype(np.int64) - 1
    factor = np.empty((len(matrix), rank))
    factor[order] = np.where(
        np.arange(len(matrix))[:, None] >= np.arange(rank), packed[:, :rank], 0
    )
    return factor, order[:rank]


def cholesky(matrix: Floats) -> Floats:
    factor, info = lapack.dpotrf(matrix.T, lower=1, clean=1)
    if info != 0 or not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    if matrix.size == 0:
        return np.zeros(0), matrix
    values, vectors, info = lapack.dsyevd(matrix.T)
    if info != 0:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def whiten(rows: Floats, lower: Floats) -> Floats:
    """Each row b of rows (m, n) as L⁻¹ b."""
    return blas.dtrsm(1.0, lower, rows.T, lower=1).T if rows.size else rows.copy()


def back_substitute(rows: Floats, lower: Floats) -> Floats:
    """Each row b of rows (m, n) as L⁻ᵀ b."""
    return blas.dtrsm(1.0, lower, rows.T, lower=1, trans_a=1).T if rows.size else rows.copy()


def softmax(log_odds: Floats, axis: int) -> Floats:
    odds = np.exp(log_odds - log_odds.max(axis=axis, keepdims=True))
    return odds / odds.sum(axis=axis, keepdims=True)
