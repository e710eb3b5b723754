"""Successes out of some trials, and yes or no. The curve is the log odds of a success."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.observation import Tuning
from .._model.transforms import Logit, Transform
from .discrete import WITH_A_ROUGH_TERM, WITHOUT_A_ROUGH_TERM, Discrete

# Zeger, Liang and Albert (1988), Biometrics 44.
_ATTENUATION = 0.346
# With fewer trials in a typical row, its outcome says little of how much its own log odds vary.
_FEW_TRIALS = 3


@dataclass(frozen=True)
class Binomial(Discrete):
    """The threshold for at most k successes in n is the log odds of a Beta(k + 1, n − k) variable.
    A row without `trials` has one."""

    name: ClassVar[str] = "binomial"
    least_variance: ClassVar[float] = 8.0

    has_few_trials: bool = True

    @property
    def tuning(self) -> Tuning:
        return WITHOUT_A_ROUGH_TERM if self.has_few_trials else WITH_A_ROUGH_TERM

    @property
    def attenuation(self) -> float:
        return _ATTENUATION if self.has_few_trials else 0.0

    def suited_to(self, panel: Panel) -> Self:
        typical = np.median(_or_one(panel.trials, panel.y))
        return replace(self, has_few_trials=bool(typical < _FEW_TRIALS))

    def restored(self, shape: float, has_few_trials: bool) -> Self:
        return replace(self, has_few_trials=has_few_trials)

    def transform(self, requested: Transform) -> Transform:
        return Logit()

    def scale_name(self, transform: Transform) -> str:
        return "log odds"

    def largest(self, trials: Floats | None) -> Floats | float:
        return 1.0 if trials is None else trials

    def first_guess(self, panel: Panel) -> tuple[Floats, Floats]:
        """The empirical log odds, and their variance."""
        successes = panel.y + 0.5
        failures = _or_one(panel.trials, panel.y) - panel.y + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures + 0.1

    def tilted(self, y: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        from scipy.special import gammaln

        moments = _core.tilted(y, _or_one(trials, y), mean, variance)
        if trials is not None:
            moments[0] += gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return moments

    def output_moments(
        self, mean: Floats, variance: Floats, trials: Floats | None
    ) -> tuple[Floats, Floats]:
        n = _or_one(trials, mean)
        return n * mean, n * mean * (1 - mean) + n * (n - 1) * variance

    def threshold_variance(self, k: Floats, trials: Floats | None) -> Floats:
        return 1 / (k + 1) + 1 / np.maximum(_or_one(trials, k) - k, 1)

    def thresholds(self, k: Floats, trials: Floats | None, levels: Floats) -> Floats:
        from scipy.special import betaincinv, logit

        pairs = np.column_stack([k + 1, _or_one(trials, k) - k])
        distinct, places = np.unique(pairs, axis=0, return_inverse=True)
        chances = betaincinv(distinct[:, :1], distinct[:, 1:], levels)
        return logit(chances.clip(1e-300, 1 - 1e-16))[places.ravel()]

    def cdf_given(self, k: Floats, trials: Floats | None, f: Floats) -> Floats:
        from scipy.special import betainc, expit

        return betainc((_or_one(trials, k) - k)[:, None], k[:, None] + 1, expit(-f))

    def draw(self, expected: Floats, trials: Floats | None, random: np.random.Generator) -> Floats:
        if trials is None:
            return (random.random(expected.shape) < expected).astype(np.float64)
        return random.binomial(trials.astype(np.int64)[:, None], expected).astype(np.float64)


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """One trial in every row."""

    name: ClassVar[str] = "bernoulli"
    outcome: ClassVar[str] = "binary"

    def first_guess(self, panel: Panel) -> tuple[Floats, Floats]:
        """One row says little, so each lies near the log odds of them all."""
        chance = (panel.y.sum() + 0.5) / (len(panel.y) + 1)
        log_odds = math.log(chance / (1 - chance))
        return log_odds + 3 * (panel.y - chance), np.full(len(panel.y), 6.0)

    def cdf(self, k: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        return np.where(k < 1, 1 - Logit().moments(mean, variance)[0], 1.0)


def _or_one(trials: Floats | None, like: Floats) -> Floats:
    return np.ones(len(like)) if trials is None else trials
