"""The paper's Θ, with whatever else an iteration refreshes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._numerics.caching import cached_property
from .individual_effect import IndividualEffect
from .parameter_space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Parameters:
    space: ParameterSpace  # of the individuals' kernel and noise
    mean_space: ParameterSpace  # of the mean kernel
    theta: Floats  # (S). It is empty where an effect gives each individual its own.
    mean_theta: Floats  # (1, S0), or (K, S0) where each cluster has its own
    effects: tuple[IndividualEffect, ...] = ()  # Any clusters come first.

    @classmethod
    def given(cls, space: ParameterSpace, mean_space: ParameterSpace) -> Parameters:
        """The kernels' own values, and the defaults for those that they leave unset."""
        return cls(space, mean_space, np.zeros(space.size), np.zeros((1, mean_space.size)))

    def on(self, panel: Panel) -> Panel:
        """The training panel, with what each individual has of its own."""
        for effect in self.effects:
            panel = effect.on(panel)
        return panel

    def with_effect(self, effect: IndividualEffect) -> Parameters:
        """With an effect in the place of any other of its kind, or else after the others."""
        effects = {type(each): each for each in (*self.effects, effect)}
        return Parameters(
            self.space, self.mean_space, self.theta, self.mean_theta, (*effects.values(),)
        )

    def with_theta(self, theta: Floats) -> Parameters:
        return Parameters(self.space, self.mean_space, theta, self.mean_theta, self.effects)

    def with_mean_theta(self, mean_theta: Floats) -> Parameters:
        return Parameters(self.space, self.mean_space, self.theta, mean_theta, self.effects)

    def pools_as(self, other: Parameters) -> bool:
        """Whether a pooling pass gives the same statistics for both."""
        if self.theta is not other.theta or len(self.effects) != len(other.effects):
            return False
        return all(a.pools_as(b) for a, b in zip(self.effects, other.effects, strict=True))

    @property
    def log_proportions(self) -> Floats | None:
        return self.effects[0].log_proportions if self.effects else None

    @cached_property
    def vector(self) -> Floats:
        """What all the individuals share: θ, and then the rows of θ0."""
        return np.concatenate([self.theta, self.mean_theta.ravel()])

    def with_vector(self, vector: Floats) -> Parameters:
        size = len(self.theta)
        theta = vector[:size] if size else self.theta
        mean_theta = vector[size:].reshape(self.mean_theta.shape)
        return Parameters(self.space, self.mean_space, theta, mean_theta, self.effects)

    def bounds(self) -> tuple[Floats, Floats]:
        """Of the vector."""
        size, (mean_lower, mean_upper) = len(self.theta), self.mean_bounds()
        lower = np.concatenate([self.space.lower[:size], mean_lower])
        return lower, np.concatenate([self.space.upper[:size], mean_upper])

    def mean_bounds(self) -> tuple[Floats, Floats]:
        """Of the rows of θ0, end to end."""
        space, count = self.mean_space, len(self.mean_theta)
        if count == 1:
            return space.lower, space.upper
        return np.tile(space.lower, count), np.tile(space.upper, count)

    def log_hyperprior(self) -> float:
        """Of what the individuals share. It guides the fit, and is no part of the likelihood."""
        of_theta = self.space.log_prior(self.theta) if len(self.theta) else 0.0
        return of_theta + self.mean_space.log_prior(self.mean_theta)

    def log_prior(self) -> float:
        """The terms that integrate out what each individual has of its own."""
        return sum(effect.log_prior for effect in self.effects)
