"""The prior on individuals' parameters, and one individual's posterior under it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core import TrustRegion, maximise
from .._data.ragged import Floats, Ints
from .._numerics.points import even_points
from .parameter_space import ParameterSpace

# The covariance is learned as if this many more individuals had shown this variance in θ, which
# keeps it from collapsing where there are few.
_PSEUDO_INDIVIDUALS = 2.0
_PSEUDO_VARIANCE = 0.25
_MOST_FOR_LEARNING = 4000
_INNER_STEPS = 6
_REACH = 0.7  # The quadratic around a mode is trusted up to this distance in θ.

_DRAWS = 32
# The proposal is somewhat wider than the Laplace approximation, for the posterior's heavier tails.
_PROPOSAL_SCALE = 1.2


@dataclass(frozen=True)
class Population:
    """θ_i ~ N(centre, covariance). Without a covariance there is no shrinkage."""

    centre: Floats
    covariance: Floats | None
    #: What Laplace's method adds to `log_density` at the modes, to integrate the θ_i out.
    log_occam_factor: float = 0.0

    @functools.cached_property
    def precision(self) -> Floats:
        size = len(self.centre)
        if self.covariance is None:
            return np.zeros((size, size))
        return np.asarray(np.linalg.inv(self.covariance), dtype=np.float64)

    def log_density(self, theta: Floats) -> Floats:
        """Up to a constant."""
        offset = theta - self.centre
        return -0.5 * np.einsum("ij,ij->i", offset @ self.precision, offset)

    def modes(
        self,
        likelihood: Callable[[Ints, Floats], tuple[Floats, Floats, Floats]],
        space: ParameterSpace,
        start: Floats,
        counts: Ints,
        tol: float,
        max_steps: int,
    ) -> TrustRegion:
        """Maximise each individual's likelihood times the prior. Without a prior, one that has no
        more points than parameters stays where it starts."""
        free = np.ones(len(counts)) if self.covariance is not None else counts > space.size

        def objective(rows: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
            value, gradient, curvature = likelihood(rows, theta)
            prior_gradient = -(theta - self.centre) @ self.precision
            gradient = (gradient + prior_gradient) * free[rows, None]
            return value + self.log_density(theta), gradient, curvature + self.precision

        return maximise(objective, start, (space.lower, space.upper), tol, max_steps)

    def refitted(self, modes: TrustRegion) -> Population:
        """EM steps for the centre and the covariance, with each individual's log-likelihood
        replaced by its quadratic around the mode."""
        stride = math.ceil(len(modes.x) / _MOST_FOR_LEARNING)
        some = slice(None, None, stride)
        theta = modes.x[some]
        # Taking the prior's part off the derivatives leaves the likelihood's.
        information = modes.curvature[some] - self.precision
        gradient = modes.gradient[some] + (theta - self.centre) @ self.precision
        pull = gradient + np.einsum("ijk,ik->ij", information, theta)
        pseudo = _PSEUDO_INDIVIDUALS * _PSEUDO_VARIANCE * np.eye(theta.shape[1])
        fitted = self
        for _ in range(_INNER_STEPS):
            # Each individual's posterior, under the latest prior.
            covariances = np.linalg.inv(information + fitted.precision)
            means = np.einsum("ijk,ik->ij", covariances, pull + fitted.precision @ fitted.centre)
            means = np.clip(means, theta - _REACH, theta + _REACH)
            centre = means.mean(axis=0)
            scatter = (means - centre).T @ (means - centre) + covariances.sum(axis=0) + pseudo
            covariance = scatter / (len(theta) + _PSEUDO_INDIVIDUALS)
            fitted = Population(centre, covariance)
        shrunk = np.eye(len(centre)) + covariance @ (modes.curvature - self.precision)
        _, log_determinants = np.linalg.slogdet(shrunk)
        return Population(centre, covariance, -0.5 * float(log_determinants.sum()))

    def divergence(self, other: Population) -> float:
        """The Kullback-Leibler divergence from this prior to the other."""
        assert self.covariance is not None
        ratio = other.precision @ self.covariance
        shape = np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]
        return float(0.5 * shape - other.log_density(self.centre[None])[0])

    @property
    def n_draws(self) -> int:
        return 1 if self.covariance is None else _DRAWS

    def points(self) -> Floats:
        """(n_draws, S): equally likely values of θ."""
        if self.covariance is None:
            return self.centre[None]
        root = np.linalg.cholesky(self.covariance)
        return self.centre + _normal_points(len(self.centre)) @ root.T

    def draws(self, modes: TrustRegion, space: ParameterSpace) -> list[tuple[Floats, Floats]]:
        """Importance samples of each individual's θ (M, S), with the logarithm (M) of the factor
        for their likelihood. They are fixed points, so forecasts are deterministic."""
        if self.covariance is None:
            return [(modes.x, np.zeros(len(modes.x)))]
        usable = np.isfinite(modes.value)[:, None, None]
        covariances = np.linalg.inv(np.where(usable, modes.curvature, self.precision))
        symmetric = (covariances + covariances.transpose(0, 2, 1)) / 2
        roots = _PROPOSAL_SCALE * np.linalg.cholesky(symmetric)
        log_volume = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        samples = []
        for point in _normal_points(len(self.centre)):
            theta = modes.x + roots @ point
            log_factor = self.log_density(theta) + 0.5 * point @ point + log_volume
            samples.append((space.clip(theta), log_factor))
        return samples


@functools.cache
def _normal_points(n_dims: int) -> Floats:
    """Opposite pairs of points whose covariance is the identity, as far as their number allows."""
    from scipy.special import ndtri

    quantiles = ndtri(even_points(_DRAWS // 2, n_dims))
    left, _, right = np.linalg.svd(quantiles, full_matrices=False)
    half = np.sqrt(_DRAWS / 2) * left @ right
    return np.concatenate([half, -half])
