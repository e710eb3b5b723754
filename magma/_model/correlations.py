"""How the curves of several outputs go together, while each output keeps its own kernel.

Each kernel is a sum of terms. The term q of the output p is driven by white noise w_pq (G), with an
entry for each knot Z: its part of an individual's curve is φ_pq(t) · w_pq, and an independent rest
where the knots miss some of it. φ is the term's symmetric square root, so w is local in the inputs.
Only the white noises are correlated, entry by entry:

    cov(f_p(t), f_r(t′)) = Σ_q Σ_s R[p, q, r, s] φ_pq(t) · φ_rs(t′)        for p ≠ r.

Any correlation matrix R in which one output's terms are uncorrelated gives a valid covariance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from .._data.ragged import Floats
from ..kernels import Kernel, NoiseCurve, Product, Sum, Warped
from ..kernels._compiled import CompiledKernel

_MOST_TERMS = 6
# A smooth term's correlation matrix at the knots is singular. This is added to its diagonal, which
# can only lessen the part of the term that the knots carry.
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class Correlations:
    """Of P outputs, whose kernels have at most Q terms."""

    knots: Floats  # (G, d), not shifted
    terms: Floats  # (P, Q, P, Q): R
    noise: Floats  # (P, P): of the noises in rows with the same inputs

    @classmethod
    def none(cls, knots: Floats, kernels: list[Kernel]) -> Correlations:
        n_outputs = len(kernels)
        n_terms = max(1, *(len(terms_of(kernel)) for kernel in kernels))
        terms = np.eye(n_outputs * n_terms).reshape((n_outputs, n_terms) * 2)
        return cls(knots, terms, np.eye(n_outputs))

    def times(self, factors: Floats) -> Correlations:
        """Pair by pair. They stay valid if the factors (P, P) are a correlation matrix too."""
        terms = self.terms * factors[:, None, :, None]
        return Correlations(self.knots, terms, self.noise * factors)

    @property
    def are_zero(self) -> bool:
        n_ones = len(self.noise) * (self.n_terms + 1)
        return np.count_nonzero(self.terms) + np.count_nonzero(self.noise) == n_ones

    @property
    def n_terms(self) -> int:
        return self.terms.shape[1]


def terms_of(kernel: Kernel) -> list[Kernel]:
    """Kernels that add up to this one. The last of very many takes in the rest."""
    if isinstance(kernel, Sum):
        terms = terms_of(kernel.left) + terms_of(kernel.right)
    elif isinstance(kernel, Product):
        terms = [a * b for a in terms_of(kernel.left) for b in terms_of(kernel.right)]
    elif isinstance(kernel, Warped):
        terms = [kernel.replace(kernel=term) for term in terms_of(kernel.kernel)]
    elif isinstance(kernel, NoiseCurve):
        terms = []
    else:
        terms = [kernel]
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS - 1 :] = [reduce(add, terms[_MOST_TERMS - 1 :])]
    return terms


class SquareRoots:
    """φ(t) = k(t, Z) D^−½ C^−½ for each term k of a kernel, where D holds its variances at the
    knots and C its correlations. Thus k − φ φᵀ is a covariance too, as in Nyström's method."""

    def __init__(self, kernel: Kernel, knots: Floats, n_terms: int) -> None:
        self._knots = knots
        self._n_terms = n_terms
        self._terms = [CompiledKernel(term, knots.shape[1]) for term in terms_of(kernel)]
        self._maps = [self._map(term) for term in self._terms]

    def at(self, x: Floats) -> Floats:
        """(n, G, Q) at inputs that are not shifted. The terms that the kernel lacks are zero."""
        features = np.zeros((len(x), len(self._knots), self._n_terms))
        for place, (term, to_root) in enumerate(zip(self._terms, self._maps, strict=True)):
            features[:, :, place] = term.program.matrix(term.values(), x, self._knots) @ to_root
        return features

    def _map(self, term: CompiledKernel) -> Floats:
        covariance = term.program.matrix(term.values(), self._knots, self._knots)
        spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        inverse_root = vectors / np.sqrt(np.maximum(values, 0) + _JITTER) @ vectors.T
        return inverse_root / spread[:, None]
