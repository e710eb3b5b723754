"""Each individual belongs to one of several mean processes: Leroy et al. (2023)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.individual_effect import IndividualEffect, Scoring
from .._numerics.caching import cached_property

_NEGLIGIBLE = 1e-13  # A membership below this no longer matters.


@dataclass(frozen=True, eq=False)
class Clusters(IndividualEffect):
    """It serves in a fit. A fitted model holds the proportions, and forecasts in each cluster."""

    name: ClassVar[str] = "clusters"
    creeps: ClassVar[bool] = True
    is_bound: ClassVar[bool] = True

    memberships: Floats  # τ (M, K)

    def on(self, panel: Panel) -> Panel:
        return panel.changed(memberships=self.memberships)

    @cached_property
    def log_proportions(self) -> Floats:
        """At their maximum for the memberships."""
        return _log(self.memberships.mean(axis=0))

    @cached_property
    def log_prior(self) -> float:
        """Σ τ log(π / τ)"""
        return float(np.sum(self.memberships * (self.log_proportions - _log(self.memberships))))

    def refreshed(self, scoring: Scoring) -> tuple[Self, float]:
        """τ_ik ∝ π_k exp(E log N(y_i; μ_k, Ψ_i)), which the pass has found as its weights. The
        bound rises by the Kullback-Leibler divergence of the new τ from the old."""
        scores, old = scoring.everyone(), self.memberships
        new = scores.weights
        # The logarithms come from the scores, since small memberships have underflowed.
        log_new = scores.by_cluster + self.log_proportions
        log_new += np.log(new.max(axis=1, keepdims=True)) - log_new.max(axis=1, keepdims=True)
        gain = np.sum(old * (_log(old) - log_new), where=old > 0)
        return type(self)(new), float(gain)

    def pushed(self, earlier: Self, momentum: float) -> Self:
        now = np.maximum(self.memberships, _NEGLIGIBLE)
        before = np.maximum(earlier.memberships, _NEGLIGIBLE)
        odds = now * (now / before) ** momentum
        return type(self)(odds / odds.sum(axis=1, keepdims=True))


def _log(probabilities: Floats) -> Floats:
    return np.log(np.maximum(probabilities, 1e-300))
