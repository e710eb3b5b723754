"""The joint posterior of several outputs' mean processes.

Each output's own fit gives its mean as m̂(t) + g(t) · z, with z ~ N(0, I). The joint posterior is
the product of those, times the joint likelihood over the separate ones. So z gets the precision
I + Δ and the information δ, where, for Ψ with its blocks D of one output each,

    Δ = Σ_i gᵢᵀ (Ψ_i⁻¹ − D_i⁻¹) gᵢ        δ = Σ_i gᵢᵀ (Ψ_i⁻¹ − D_i⁻¹) (y_i − m̂_i).

With groups, an output's z has a part that they share and a part for each. Each group's parts are
eliminated by a Schur complement, so the cost is linear in the number of groups.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints, owners, rows_of, starts_of
from .._numerics.linalg import back_substitute, cholesky, whiten
from .hyperposterior import MeanAtInputs, Posterior


class Weights(NamedTuple):
    """z ~ N(mean, root rootᵀ). The first columns of the root are those that the groups share."""

    mean: Floats  # (K)
    root: Floats  # (K, K)


class JointMean:
    """Output p has widths[p] of the K entries of z, of which the groups share the first shared[p].

    Each group has a gram matrix (K + 1, K + 1) of [[Δ, δ], [δᵀ, −2 log ratio]], where the ratio is
    that of the joint likelihood to the separate ones at z = 0. Without groups there is one.
    """

    def __init__(self, grams: tuple[Floats, ...], widths: Ints, shared: Ints) -> None:
        self._grams = grams
        starts = starts_of(widths)
        self.blocks = [slice(start, start + n) for start, n in zip(starts, widths, strict=True)]
        self._shared = rows_of(starts, shared)
        self._own = rows_of(starts + shared, widths - shared)
        self._shared_outputs = owners(shared)

        size = len(self._shared)
        with_residuals = np.append(self._shared, -1)
        total = np.zeros((size + 1, size + 1))
        log_determinant = 0.0
        for gram in grams:
            factor, taken = self._eliminated(gram)
            total += gram[np.ix_(with_residuals, with_residuals)] - taken @ taken.T
            log_determinant += 2 * np.log(factor.diagonal()).sum()
        factor = cholesky(np.eye(size) + total[:-1, :-1])
        white = whiten(total[-1:, :-1], factor)
        log_determinant += 2 * np.log(factor.diagonal()).sum()
        self._common = Weights(back_substitute(white, factor)[0], whiten(np.eye(size), factor))
        #: log p(y), less the sum of the outputs' own.
        self.gain = 0.5 * float(np.sum(white**2) - total[-1, -1] - log_determinant)

    def of_common(self, output: int) -> Weights:
        """The part of one output's z that the groups share."""
        chosen = self._shared_outputs == output
        return Weights(self._common.mean[chosen], self._common.root[chosen])

    def of_group(self, group: int) -> Weights:
        """All of z. The group −1 has no rows, unless there are no groups."""
        if len(self._own) == 0:
            return self._common
        gram = self._grams[group] if group >= 0 else np.zeros_like(self._grams[0])
        factor, taken = self._eliminated(gram)
        # Given the shared part s, the group's own has the mean pulls[-1] − pulls[:-1]ᵀ s.
        pulls = back_substitute(taken, factor)
        size, n_shared = len(gram) - 1, len(self._shared)
        mean = np.empty(size)
        mean[self._shared] = self._common.mean
        mean[self._own] = pulls[-1] - self._common.mean @ pulls[:-1]
        root = np.zeros((size, size))
        root[self._shared, :n_shared] = self._common.root
        root[self._own, :n_shared] = -pulls[:-1].T @ self._common.root
        root[self._own, n_shared:] = whiten(np.eye(len(factor)), factor)
        return Weights(mean, root)

    def _eliminated(self, gram: Floats) -> tuple[Floats, Floats]:
        """The Cholesky factor of the precision of a group's own part, and the rest of that part's
        columns, whitened by it."""
        precision = np.eye(len(self._own)) + gram[np.ix_(self._own, self._own)]
        factor = cholesky(precision)
        return factor, whiten(gram[np.ix_(np.append(self._shared, -1), self._own)], factor)


class MarginalPosterior(Posterior):
    """One output's mean curve under the joint posterior, from that of its own fit. `group` is its
    place among the joint model's groups, or None for the curve that they have in common."""

    def __init__(self, own: Posterior, joint: JointMean, output: int, group: int | None) -> None:
        self.prior = own.prior
        self.log_likelihood = own.log_likelihood
        self._own = own
        self._joint = joint
        self._output = output
        self._group = group
        if group is not None:
            self.common = MarginalPosterior(own.common, joint, output, None)

    @cached_property
    def _weights(self) -> Weights:
        if self._group is None:
            return self._joint.of_common(self._output)
        mean, root = self._joint.of_group(self._group)
        block = self._joint.blocks[self._output]
        return Weights(mean[block], root[block].copy())

    def moments(self) -> Floats:
        own = self._own.moments()
        mean, root = self._weights
        return np.column_stack([own[:, 0] + own[:, 1:] @ mean, own[:, 1:] @ root])

    def derivatives(self) -> tuple[Floats, Floats]:
        raise TypeError("a mean kernel is fitted to its own output alone")

    def at(self, x: Floats, covariates: Floats | None = None) -> MeanAtInputs:
        own = self._own.at(x, covariates)
        f, g = own.features()
        mean, root = self._weights
        return own.with_features(f, g @ root)._replace(mean=own.mean + g @ mean)
