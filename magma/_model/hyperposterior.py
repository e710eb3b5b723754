"""The posterior of μ0, without the inverse of its singular prior covariance.

These are Propositions 1 and 4 of Leroy et al. (2022), on nodes in place of the pooled grid.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._data.ragged import Floats
from .._numerics.caching import cached_property
from .._numerics.linalg import whiten
from ..kernels._splines import locate
from .statistics import Statistics

_WORTH_DEDUPLICATING = 256


class MeanPrior:
    """The prior covariance of the mean's coefficients as L Lᵀ: a pivoted Cholesky factor of
    k0(nodes, nodes), to rounding error, and then one column for each of the E effects."""

    def __init__(
        self,
        program: _core.Program,
        values: Floats,
        knots: Floats | None,
        nodes: Floats,
        effect_variances: Floats,
    ) -> None:
        self.program = program
        self.values = values
        self.knots = knots
        self.nodes = nodes
        self.effect_variances = effect_variances
        self.factor, self.order = _core.prior_factor(program, values, nodes, effect_variances)
        self.rank = self.factor.shape[1] - len(effect_variances)  # of k0

    def derivatives(
        self, statistics: Statistics, alpha: Floats, explained: Floats, root: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The gradient ½ (αᵀ ∂K α − tr(W ∂K)) of log p(y) in this kernel's parameters, and the
        average information ½ (∂K α)ᵀ W (∂K α), for α = b − Λ m̂, W = Λ − Λ K̂ Λ and
        `explained` = Λ S, or Λ S Rᵀ with a `root` R. Neither needs the data."""
        return _core.mean_derivatives(
            self.program, self.values, self.nodes, statistics.gram, alpha, explained, root
        )


class MeanAtInputs(NamedTuple):
    """The hyper-posterior at the inputs x (n, d). Its covariance is k0 − f fᵀ + g gᵀ, where f is
    the first `n_negative` features and g the rest.

    Input j has the features in row rows[j] of the table, moved a `fraction` of the way to the next.
    Without a prior there is no k0. If the prior has knots, the first column is not a feature, but
    flags the inputs beyond them, and k0 counts only among those.
    """

    x: Floats
    mean: Floats
    table: Floats
    rows: NDArray[np.int32]
    fraction: Floats | None
    n_negative: int
    prior: MeanPrior | None

    def features(self) -> tuple[Floats, Floats]:
        """Copies of f and g, with a row for each input."""
        both = self.table[self.rows]
        if self.fraction is not None:
            both += self.fraction[:, None] * (self.table[self.rows + 1] - both)
        return both[:, : self.n_negative], both[:, self.n_negative :]

    def with_features(self, *columns: Floats) -> MeanAtInputs:
        rows = np.arange(len(self.x), dtype=np.int32)
        return self._replace(table=np.hstack(columns), rows=rows, fraction=None)

    def part(self, rows: slice) -> MeanAtInputs:
        fraction = None if self.fraction is None else self.fraction[rows]
        return self._replace(
            x=self.x[rows], mean=self.mean[rows], rows=self.rows[rows], fraction=fraction
        )

    def variance(self) -> Floats:
        f, g = self.features()
        variance = np.einsum("ij,ij->i", g, g)
        prior = self.prior
        if prior is None:
            return variance
        k0 = prior.program.diagonal(prior.values, self.x)
        if prior.knots is not None:
            k0 = f[:, 0] * k0  # The first column flags the inputs beyond the knots.
            f = f[:, 1:]
        unexplained = k0 - np.einsum("ij,ij->i", f, f)
        return variance + unexplained

    def unexplained(self, other: MeanAtInputs) -> Floats | float:
        """k0 − f fᵀ between these inputs and others: the covariance that no node accounts for."""
        if self.prior is None or other.prior is None:
            return 0.0
        k0 = self.prior.program.matrix(self.prior.values, self.x, other.x)
        left, _ = self.features()
        right, _ = other.features()
        if self.prior.knots is not None:
            k0 = k0 * left[:, :1] * right[:, 0]  # Both inputs must lie beyond the knots.
            left = left[:, 1:]
            right = right[:, 1:]
        return k0 - left @ right.T

    def matrix(self) -> Floats:
        """K̂"""
        _, g = self.features()
        return g @ g.T + self.unexplained(self)


class Posterior(ABC):
    """What the passes and the forecasts need to know of a mean curve, given the data."""

    prior: MeanPrior
    log_likelihood: float
    common: Posterior  # Only a group's has this: that of the curve that the groups share.

    @abstractmethod
    def moments(self) -> Floats:
        """[m̂, S] (G + E, 1 + rank) with K̂ = S Sᵀ, for the mean's coefficients."""

    def coefficients(self) -> Floats:
        """m̂ (G + E) alone."""
        return self.moments()[:, 0]

    @abstractmethod
    def derivatives(self) -> tuple[Floats, Floats]:
        """Its contribution to the gradient of log p(y) in θ0, and to the average information."""

    @abstractmethod
    def at(self, x: Floats, covariates: Floats | None = None) -> MeanAtInputs:
        """At any inputs x (n, d); without covariates (n, P), at zero for each."""

    @cached_property
    def effects(self) -> Floats:
        """The effects' rows of `moments`."""
        return self.moments()[len(self.prior.nodes) :]

    def moments_at(self, x: Floats) -> Floats:
        """As `moments`, but with some inputs for the nodes. S leaves out what is `unexplained`."""
        size = len(self.prior.nodes)
        found = _core.label_equal(np.concatenate([self.prior.nodes, x]), size)
        if found is not None and len(x) > _WORTH_DEDUPLICATING:
            labels, _ = found
            if labels[size - 1] == size - 1:
                # The nodes are distinct and every input is one of them, so look the inputs up.
                effect_rows = np.arange(size, len(self.prior.factor))
                return self.moments()[np.concatenate([labels[size:], effect_rows])]
        here = self.at(x)
        _, g = here.features()
        level = self.effects[0]
        return np.vstack([np.column_stack([here.mean, g]) - level, self.effects])


class HyperPosterior(Posterior):
    """B = I + Lᵀ Λ L,  u = B⁻¹ Lᵀ b,  m̂ = L u,  K̂ = L B⁻¹ Lᵀ."""

    def __init__(self, prior: MeanPrior, statistics: Statistics) -> None:
        self.prior = prior
        self.statistics = statistics
        self._n_nodes = len(prior.nodes)
        # The first four results are [Λ L; bᵀ L], the Cholesky factor of B, u, and α = b − Λ m̂.
        self._pulled, self._root, self._u, self._alpha, gain = _core.hyper_posterior(
            prior.factor, prior.order, statistics.gram
        )
        if not math.isfinite(gain):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        #: log p(y) = c − ½ log|B| + ½ bᵀ L u, less Titsias' penalty where there is one.
        self.log_likelihood = statistics.constant + gain - 0.5 * statistics.missed

    def moments(self) -> Floats:
        return self._moments

    def coefficients(self) -> Floats:
        return self.prior.factor.dot(self._u)

    @cached_property
    def _moments(self) -> Floats:
        return _core.mean_moments(self.prior.factor, self._root, self._u)

    def shape_at(self, x: Floats) -> Floats:
        """m̂ less its level, as k0(x, nodes) α. That is quicker than `at`, but loses digits."""
        prior = self.prior
        return prior.program.matrix(prior.values, x, prior.nodes) @ self._alpha[: self._n_nodes]

    def leverages(self) -> Floats:
        """For each column s of S, a bound on sᵀ Λ s: the degrees of freedom that it takes from the
        rows. Those of a smooth mean's finest detail are next to 0."""
        return 1 - self._root.diagonal() ** -2

    def derivatives(self) -> tuple[Floats, Floats]:
        return self.prior.derivatives(self.statistics, self._alpha, self._pulled, self._root)

    @cached_property
    def eliminated(self) -> Statistics:
        """What the same rows say of another process that is added to this one: the Schur
        complement, with this one integrated out."""
        statistics = self.statistics
        taken = whiten(self._pulled, self._root)
        normaliser = statistics.normaliser - float(np.log(self._root.diagonal()).sum())
        return Statistics(
            statistics.nodes, statistics.gram - taken @ taken.T, normaliser, statistics.missed
        )

    def at(self, x: Floats, covariates: Floats | None = None) -> MeanAtInputs:
        here = self._from_kernel(x) if self.prior.knots is None else self._from_knots(x)
        if covariates is None:
            return here
        effects = covariates @ self._maps.from_effects[1:]
        f, g = here.features()
        here = here.with_features(f, g + effects[:, 1:])
        return here._replace(mean=here.mean + effects[:, 0])

    def _from_knots(self, x: Floats) -> MeanAtInputs:
        """Between the knots, the mean and the features g are straight lines, and K̂ = g gᵀ."""
        knots = self.prior.knots
        assert knots is not None
        at_knots = self._at_knots
        piece, fraction = locate(knots, x[:, 0])
        beyond = np.flatnonzero((fraction < 0) | (fraction > 1))
        fraction[beyond] = 0
        table = at_knots.table[:, at_knots.n_negative :]
        mean = at_knots.mean[piece] + fraction * np.diff(at_knots.mean)[piece]
        if len(beyond) == 0:
            return MeanAtInputs(x, mean, np.ascontiguousarray(table), piece, fraction, 0, None)

        # Inputs beyond the knots get rows of their own after the knots', with a 1 in column 0.
        far = self._from_kernel(x[beyond])
        mean[beyond] = far.mean
        piece[beyond] = len(knots) + far.rows
        both = np.zeros((len(knots) + len(far.table) + 1, 1 + far.table.shape[1]))
        both[: len(knots), 1 + far.n_negative :] = table
        both[len(knots) : -1, 0] = 1
        both[len(knots) : -1, 1:] = far.table
        return MeanAtInputs(x, mean, both, piece, fraction, 1 + far.n_negative, self.prior)

    @cached_property
    def _at_knots(self) -> MeanAtInputs:
        assert self.prior.knots is not None
        return self._from_kernel(self.prior.knots[:, None])

    def _from_kernel(self, x: Floats) -> MeanAtInputs:
        """Write k0(nodes, x) = L φ + δ. Away from the data δ is the square root of the rounding
        error that L leaves, and dropping it would cost half the digits. Keeping it,
        m̂ = φᵀ u + δᵀ α and K̂ = k0 − φᵀ φ + ψᵀ B⁻¹ ψ, with ψ = φ − Lᵀ Λ δ.
        """
        inputs = x
        index = np.arange(len(x), dtype=np.int32)
        distinct = None
        if len(x) > _WORTH_DEDUPLICATING:
            distinct = _core.label_equal(x, min(len(x) // 2, 4096))
        if distinct is not None:
            index, first_rows = distinct
            x = x[first_rows]

        prior = self.prior
        to_phi, explained, from_phi, from_effects, from_delta = self._maps
        mean, features = _core.mean_features(
            prior.program,
            prior.values,
            x,
            prior.nodes,
            prior.order,
            to_phi,
            explained,
            from_phi,
            from_effects[0],
            from_delta,
        )
        if distinct is not None:
            mean = mean[index]
        return MeanAtInputs(inputs, mean, features, index, None, prior.rank, prior)

    @cached_property
    def _maps(self) -> _Maps:
        prior = self.prior
        rank = prior.rank
        size = self._n_nodes
        from_phi = np.hstack([self._u[:, None], whiten(np.eye(len(self._u)), self._root)])
        pulled = whiten(self._pulled[:size], self._root)
        maps = _Maps(
            # The identities above hold for any φ, so an explicit inverse does no harm.
            to_phi=whiten(np.eye(rank), prior.factor[prior.order[:rank], :rank]),
            explained=prior.factor[:size, :rank].T,
            from_phi=from_phi[:rank],
            from_effects=np.sqrt(prior.effect_variances)[:, None] * from_phi[rank:],
            from_delta=np.hstack([self._alpha[:size, None], -pulled]),
        )
        return _Maps(*map(np.ascontiguousarray, maps))


class _Maps(NamedTuple):
    """The linear maps of `HyperPosterior.at`; those "from" give [m̂, B^−½ ψ]."""

    to_phi: Floats
    explained: Floats
    from_phi: Floats
    from_effects: Floats
    from_delta: Floats
