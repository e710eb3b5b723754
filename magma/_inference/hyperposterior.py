"""The E step: the posterior of μ0, without the inverse of its singular prior covariance."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .linalg import cholesky, divide, pivoted_cholesky
from .statistics import Statistics

_WORTH_DEDUPLICATING = 256
_ENTRIES_IN_CACHE = 12_000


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
    `n_negative` columns of `features` and g the rest. Input j is row rows[j] of `features`."""

    mean: Floats
    variance: Floats
    features: Floats
    rows: np.typing.NDArray[np.int32]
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
        found = (
            _core.label_equal(x, min(len(x) // 2, 4096)) if len(x) > _WORTH_DEDUPLICATING else None
        )
        if found is not None:
            index, x = found[0], x[found[1]]
        prior, maps = self.prior, self._maps
        rank, step = len(prior.pivots), max(_ENTRIES_IN_CACHE // len(prior.nodes), 256)
        mean, variance = np.empty(len(x)), prior.program.diagonal(prior.values, x)
        features = np.empty((len(x), len(maps.signs)))
        for first in range(0, len(x), step):
            rows = slice(first, first + step)
            delta = prior.program.matrix(prior.values, x[rows], prior.nodes)
            phi = delta.take(prior.pivots, axis=1) @ maps.to_phi
            rest = phi @ maps.from_phi
            rest += maps.from_level
            if rank < len(prior.nodes):
                delta -= phi @ maps.explained
                rest += delta @ maps.from_delta
            mean[rows], features[rows, :rank], features[rows, rank:] = rest[:, 0], phi, rest[:, 1:]
            variance[rows] += features[rows] ** 2 @ maps.signs
        if found is not None:
            mean, variance = mean[index], variance[index]
        return Evaluation(mean, variance, features, index, rank)

    @cached_property
    def _maps(self) -> _Maps:
        factor, pivots = self.prior.factor, self.prior.pivots
        # The identities above hold for any φ, so an explicit inverse does no harm.
        to_phi = divide(np.eye(len(pivots)), factor[pivots, :-1])
        from_phi = np.hstack([self._u[:, None], divide(np.eye(len(self._u)), self._root)])
        from_delta = np.hstack([self.alpha[:-1, None], -divide(self._pulled[:-1], self._root)])
        signs = np.repeat([-1.0, 1.0], [len(pivots), len(self._u)])
        level = factor[-1, -1] * from_phi[-1]
        return _Maps(to_phi, factor[:-1, :-1].T.copy(), from_phi[:-1], level, from_delta, signs)


class _Maps(NamedTuple):
    """The linear maps of `HyperPosterior.evaluate`; those "from" give [m̂, B^−½ ψ]."""

    to_phi: Floats
    explained: Floats
    from_phi: Floats
    from_level: Floats
    from_delta: Floats
    signs: Floats
