"""An individual effect: what each individual has of its own, besides its curve.

In a fit, an effect holds its prior and the training individuals' values. In a fitted model it holds
the prior alone, and the values are columns of the training panel. The kinds are in
`magma._effects`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .correction import MeanCorrection
from .parameter_space import ParameterSpace
from .scores import Scores


class Draw(NamedTuple):
    """One value of the effect for each of M individuals, for one component of their forecasts."""

    log_factor: Floats | float = 0.0  # (M): for the likelihood, in this draw's probability
    theta: Floats | None = None  # (M, S), or (S) for them all
    scale: Floats | None = None  # (M)


class Scoring(Protocol):
    """The training individuals, under the mean process of an E step."""

    @property
    def space(self) -> ParameterSpace: ...

    @property
    def counts(self) -> Ints: ...

    @property
    def tol(self) -> float: ...

    def everyone(self) -> Scores:
        """Their scores, with the derivatives summed. However often it is asked, it is one pass."""

    def at(self, members: Ints, theta: Floats) -> Scores:
        """The scores of some of them, each at a row of θ."""

    def mean_correction(self, prior_precision: Floats) -> MeanCorrection: ...


class Observed(Protocol):
    """New individuals' rows, under the hyper-posterior of a fitted model."""

    def likelihood(self, members: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]: ...

    def squares(self, scale: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class IndividualEffect:
    """This class itself is the absence of any: everyone has the common parameters."""

    #: As `hyperparameters=` takes it.
    name: ClassVar[str] = "common"
    #: Whether the values creep along a ridge together with θ, so that momentum helps.
    creeps: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    #: Whether the objective is then a lower bound on log p(y).
    is_bound: ClassVar[bool] = False

    # ---- In a fit ----

    def on(self, panel: Panel) -> Panel:
        """The training panel, with each individual's value."""
        return panel

    def pools_as(self, other: IndividualEffect) -> bool:
        """Whether both give the individuals the same values."""
        return self is other

    @property
    def log_prior(self) -> float:
        """The terms of the objective that integrate the values out."""
        return 0.0

    @property
    def log_proportions(self) -> Floats | None:
        """log π (K), if a pass is to share the individuals out among mean processes."""
        return None

    def refreshed(self, scoring: Scoring) -> tuple[Self, float]:
        """With the best values under the E step's mean, and the least that they gain."""
        return self, 0.0

    def following(self, scoring: Scoring) -> Self:
        """With the values adjusted to a step in θ, if that is worth a pass."""
        return self

    def pushed(self, earlier: Self, momentum: float) -> Self:
        """With the values carried further on the way that they came from `earlier`."""
        return self

    def information(self, scoring: Scoring) -> Floats:
        """(S, S): the curvature of the likelihood in a shift of everyone's θ."""
        return scoring.everyone().curvature

    def centre(self, space: ParameterSpace, theta: Floats) -> Floats:
        """The θ that a fitted model reports, given the common one."""
        return theta

    def mean_correction(self, scoring: Scoring) -> MeanCorrection | None:
        return None

    def prior_alone(self) -> IndividualEffect:
        """For a fitted model, in whose space θ = 0 is the `centre`."""
        return self

    # ---- In a fitted model ----

    @property
    def n_draws(self) -> int:
        return 1

    def draws_for_new(self, observed: Observed, counts: Ints, space: ParameterSpace) -> list[Draw]:
        return [Draw()]

    def draws_for_trained(self, trained: Panel) -> list[Draw]:
        """Their factors have seen the individuals' rows already."""
        return [Draw(theta=trained.theta)]

    def draws_from_prior(self, space: ParameterSpace) -> list[Draw]:
        """For one individual of whom nothing is known."""
        return [Draw(np.zeros(1))]

    def learned(self, draws: list[Draw], probabilities: Floats) -> dict[str, Floats]:
        """The panel's columns for new individuals, from their draws' probabilities (draws, M)."""
        return {}

    def log_density(self, panel: Panel) -> float:
        """As `log_prior`, for the values that a panel holds."""
        return 0.0

    def description(self) -> str:
        return self.name

    def saved(self) -> tuple[Floats | None, float | None]:
        """The prior, as a file holds it: a covariance of θ, and degrees of freedom."""
        return None, None


COMMON = IndividualEffect()
