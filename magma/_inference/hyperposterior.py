"""The E step: the posterior of μ0, without the inverse of its singular prior covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .linalg import cholesky, divide, pivoted_cholesky
from .statistics import Statistics

_WORTH_DEDUPLICATING = 256


class MeanPrior:
    """The prior of [μ0(nodes), level] as L Lᵀ: a pivoted Cholesky factor of K, to rounding error,
    and a last column for the level."""

    def __init__(
        self, program: _core.Program, values: Floats, nodes: Floats, level_variance: float
    ) -> None:
        self.program, self.values, self.nodes = program, values, nodes
        factor, self.pivots = pivoted_cholesky(program.matrix(values, nodes, nodes))
        self.factor = np.zeros((len(nodes) + 1, len(self.pivots) + 1))
        self.factor[:-1, :-1], self.factor[-1, -1] = factor, np.sqrt(level_variance)


class Evaluation(NamedTuple):
    """The hyper-posterior at n inputs. Its covariance is k0 − f fᵀ + g gᵀ, where f is the first
    `n_negative` columns of `features` and g the rest. Input j is row index[j] of `features`."""

    mean: Floats
    variance: Floats
    features: Floats
    index: np.typing.NDArray[np.int32]
    n_negative: int


class HyperPosterior:
    """B = I + Lᵀ Λ L,  u = B⁻¹ Lᵀ b,  m̂ = L u,  K̂ = L B⁻¹ Lᵀ."""

    def __init__(self, prior: MeanPrior, statistics: Statistics) -> None:
        self.prior, self.statistics = prior, statistics
        factor = prior.factor
        self._pulled = statistics.precision @ factor  # Λ L
        inner = factor.T @ self._pulled
        inner.flat[:: len(inner) + 1] += 1
        self._root = cholesky(inner)  # of B
        whitened = divide((statistics.information @ factor)[None], self._root)
        self._u = divide(whitened, self._root, transposed=False)[0]
        #: log p(y) = c − ½ log|B| + ½ bᵀ L u, less Titsias' penalty where there is one.
        self.log_likelihood = float(
            statistics.constant
            - np.log(self._root.diagonal()).sum()
            + 0.5 * (whitened[0] @ whitened[0] - statistics.missed)
        )

    @property
    def alpha(self) -> Floats:
        """b − Λ m̂"""
        return self.statistics.information - self._pulled @ self._u

    def moments(self) -> Floats:
        """[m̂, S] (G + 1, r + 2) with K̂ = S Sᵀ, for the nodes and the level."""
        factor = self.prior.factor
        return np.hstack([(factor @ self._u)[:, None], divide(factor, self._root)])

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient ½ (αᵀ ∂K α − tr(W ∂K)) of log p(y) in θ0, with W = Λ − Λ K̂ Λ, and the
        average information ½ (∂K α)ᵀ W (∂K α). Neither needs the data."""
        prior, alpha = self.prior, self.alpha[:-1]
        explained = divide(self._pulled[:-1], self._root)
        unexplained = self.statistics.precision[:-1, :-1] - explained @ explained.T
        weight = alpha[:, None] * alpha - unexplained
        gradient, moved = prior.program.contract(prior.values, prior.nodes, weight, alpha)
        return gradient, 0.5 * moved @ unexplained @ moved.T

    def evaluate(self, x: Floats) -> Evaluation:
        """At any inputs x (n, d).

        Write k0(nodes, x) = L φ + δ. Away from the data δ is the square root of the rounding
        error that L leaves, and dropping it would cost half the digits. Keeping it,
        m̂ = φᵀ u + δᵀ α and K̂ = k0 − φᵀ φ + ψᵀ B⁻¹ ψ, with ψ = φ − Lᵀ Λ δ.
        """
        index = np.arange(len(x), dtype=np.int32)
        found = _core.label_equal(x, len(x) // 2) if len(x) > _WORTH_DEDUPLICATING else None
        if found is not None:
            index, x = found[0], x[found[1]]
        prior, rank = self.prior, len(self.prior.pivots)
        delta = prior.program.matrix(prior.values, x, prior.nodes)
        phi = np.empty((len(x), rank + 1))
        phi[:, :-1] = divide(delta[:, prior.pivots], prior.factor[prior.pivots, :-1])
        phi[:, -1] = prior.factor[-1, -1]
        mean, psi = phi @ self._u, phi
        if rank < len(prior.nodes):
            delta -= phi @ prior.factor[:-1].T
            mean += delta @ self.alpha[:-1]
            psi = phi - delta @ self._pulled[:-1]
        negative, positive = phi[:, :-1], divide(psi, self._root)
        variance = prior.program.diagonal(prior.values, x) - _squares(negative) + _squares(positive)
        features = np.hstack([negative, positive])
        return Evaluation(mean[index], variance[index], features, index, rank)


def _squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)
