"""The paper's Θ, with whatever else an iteration refreshes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats
from .parameter_space import ParameterSpace
from .population import Population


@dataclass(frozen=True, eq=False)
class Parameters:
    space: ParameterSpace  # of the individuals' kernel and noise
    mean_space: ParameterSpace  # of the mean kernel
    theta: Floats  # (S), or (M, S) with a population
    mean_theta: Floats  # (1, S0), or (K, S0) where each cluster has its own
    memberships: Floats | None = None  # τ (M, K), with clusters
    population: Population | None = None  # with individual parameters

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

    def log_prior(self) -> float:
        """The objective's terms that no output enters: Σ τ log(π / τ), and the θ_i's prior."""
        total, tau = 0.0, self.memberships
        if tau is not None:
            total += _entropy(tau) - len(tau) * _entropy(tau.mean(axis=0))
        if self.population is not None:
            total += self.population.log_density(self.theta).sum()
            total += self.population.log_occam_factor
        return float(total)


def _entropy(probabilities: Floats) -> float:
    return -float((probabilities * np.log(np.maximum(probabilities, 1e-300))).sum())
