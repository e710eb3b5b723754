"""Each individual has a θ of its own: Proposition 2 and Section 4.3 of Leroy et al. (2022), with a
prior. There is then no common θ."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from .._core import TrustRegion
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.correction import MeanCorrection
from .._model.individual_effect import Draw, IndividualEffect, Observed, Scoring
from .._model.parameter_space import ParameterSpace
from .._model.population import Population

_FIRST_VARIANCE = 0.5
_MOST_STEPS = 20
_MOST_STEPS_FOR_NEW = 40
_TOLERANCE_FOR_NEW = 1e-4


@dataclass(frozen=True, eq=False)
class OwnParameters(IndividualEffect):
    name: ClassVar[str] = "individual"

    population: Population
    thetas: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (M, S)

    @classmethod
    def at(cls, theta: Floats, n_individuals: int, shrinkage: bool) -> Self:
        """With everyone at one θ."""
        covariance = _FIRST_VARIANCE * np.eye(len(theta)) if shrinkage else None
        return cls(Population(theta, covariance), np.tile(theta, (n_individuals, 1)))

    def on(self, panel: Panel) -> Panel:
        return panel.changed(theta=self.thetas)

    def pools_as(self, other: IndividualEffect) -> bool:
        return isinstance(other, OwnParameters) and other.thetas is self.thetas

    @property
    def log_prior(self) -> float:
        population = self.population
        return float(population.log_density(self.thetas).sum()) + population.log_occam_factor

    def refreshed(self, scoring: Scoring) -> tuple[Self, float]:
        modes = self.modes(scoring)
        return replace(self, thetas=modes.x), float((modes.value - modes.first_value).sum())

    def modes(self, scoring: Scoring) -> TrustRegion:
        """All the individuals' maximisations, side by side in the core's lanes."""

        def likelihood(members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
            scores = scoring.at(members, theta)
            return scores.objective, scores.gradient, scores.curvature

        tol = scoring.tol / (2 * len(self.thetas))
        return self.population.modes(
            likelihood, scoring.space, self.thetas, scoring.counts, tol, _MOST_STEPS
        )

    def information(self, scoring: Scoring) -> Floats:
        own = scoring.at(np.arange(len(self.thetas)), self.thetas).curvature
        if self.population.covariance is None:
            return own.sum(axis=0)
        # An individual's information about the centre is (C + I_i⁻¹)⁻¹ = (1 + I_i C)⁻¹ I_i.
        inflation = np.eye(own.shape[1]) + own @ self.population.covariance
        return np.linalg.solve(inflation, own).sum(axis=0)

    def centre(self, space: ParameterSpace, theta: Floats) -> Floats:
        return space.clip(self.population.centre)

    def mean_correction(self, scoring: Scoring) -> MeanCorrection | None:
        if self.population.covariance is None:
            return None
        return scoring.mean_correction(self.population.precision)

    def prior_alone(self) -> Self:
        centre = np.zeros_like(self.population.centre)
        return type(self)(Population(centre, self.population.covariance))

    @property
    def n_draws(self) -> int:
        return self.population.n_draws

    def draws_for_new(self, observed: Observed, counts: Ints, space: ParameterSpace) -> list[Draw]:
        start = np.zeros((len(counts), space.size))
        modes = self.population.modes(
            observed.likelihood, space, start, counts, _TOLERANCE_FOR_NEW, _MOST_STEPS_FOR_NEW
        )
        draws = self.population.draws(modes, space)
        return [Draw(log_factor, theta) for theta, log_factor in draws]

    def draws_from_prior(self, space: ParameterSpace) -> list[Draw]:
        return [Draw(np.zeros(1), theta) for theta in space.clip(self.population.points())]

    def learned(self, draws: list[Draw], probabilities: Floats) -> dict[str, Floats]:
        """The posterior mean of each θ_i."""
        thetas = np.array([draw.theta for draw in draws])
        return {"theta": np.sum(probabilities[:, :, None] * thetas, axis=0)}

    def log_density(self, panel: Panel) -> float:
        assert panel.theta is not None
        return float(self.population.log_density(panel.theta).sum())

    def description(self) -> str:
        shrinkage = "without" if self.population.covariance is None else "with"
        return f"individual, {shrinkage} shrinkage (the population's are shown)"

    def saved(self) -> tuple[Floats | None, None]:
        return self.population.covariance, None
