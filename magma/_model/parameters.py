"""The paper's Θ, with whatever else an iteration refreshes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats, Ints
from .parameter_space import ParameterSpace
from .population import Population
from .scale_prior import ScalePrior


@dataclass(frozen=True, eq=False)
class Parameters:
    space: ParameterSpace  # of the individuals' kernel and noise
    mean_space: ParameterSpace  # of the mean kernel
    theta: Floats  # (S), or (M, S) with a population
    mean_theta: Floats  # (1, S0), or (K, S0) where each cluster has its own
    memberships: Floats | None = None  # τ (M, K), with clusters
    population: Population | None = None  # with individual parameters
    scale: Floats | None = None  # (M), with a scale prior
    scale_prior: ScalePrior | None = None

    @classmethod
    def given(cls, space: ParameterSpace, mean_space: ParameterSpace) -> Parameters:
        """The kernels' own values, and the defaults for those that they leave unset."""
        return cls(space, mean_space, np.zeros(space.size), np.zeros((1, mean_space.size)))

    @property
    def log_proportions(self) -> Floats | None:
        """log π (K), at its maximum for the memberships."""
        if self.memberships is None:
            return None
        return np.log(np.maximum(self.memberships.mean(axis=0), 1e-300))

    def mean_bounds(self) -> tuple[Floats, Floats]:
        """Of the rows of θ0, end to end."""
        space, count = self.mean_space, len(self.mean_theta)
        return np.concatenate([space.lower] * count), np.concatenate([space.upper] * count)

    def log_hyperprior(self) -> float:
        """Of what the individuals share. It guides the fit, and is no part of the likelihood."""
        own = 0.0 if self.population else self.space.log_prior(self.theta)
        return own + self.mean_space.log_prior(self.mean_theta)

    def log_prior(self, counts: Ints) -> float:
        """The terms that integrate out what each individual has: Σ τ log(π / τ), and the like."""
        total, tau = 0.0, self.memberships
        if tau is not None:
            total += _entropy(tau) - len(tau) * _entropy(tau.mean(axis=0))
        if self.population is not None:
            total += self.population.log_density(self.theta).sum()
            total += self.population.log_occam_factor
        if self.scale_prior is not None and self.scale is not None:
            total += self.scale_prior.bound(counts, self.scale)
        return float(total)


def _entropy(probabilities: Floats) -> float:
    return -float((probabilities * np.log(np.maximum(probabilities, 1e-300))).sum())
