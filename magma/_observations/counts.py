"""Counts, whose curve is the logarithm of their rate for one unit of exposure."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.observation import RowScores, Tuning
from .._model.transforms import Log, Transform
from .discrete import WITH_A_ROUGH_TERM, WITHOUT_A_ROUGH_TERM, Discrete
from .propagation import cavities_of
from .shapes import ShapeRange

_DISPERSION = ShapeRange(10.0, 0.02, 1e5)
_LARGEST_DRAW = 2.0**52
_LARGEST_LOG_RATE = 600.0


@dataclass(frozen=True)
class Poisson(Discrete):
    """The threshold for a count of at most k is the logarithm of a Gamma(k + 1) variable."""

    name: ClassVar[str] = "poisson"
    least_variance: ClassVar[float] = 0.5

    @property
    def tuning(self) -> Tuning:
        return WITH_A_ROUGH_TERM

    def transform(self, requested: Transform) -> Transform:
        return Log()

    def scale_name(self, transform: Transform) -> str:
        return "log rate"

    def offsets(self, panel: Panel) -> Floats | float:
        return 0.0 if panel.exposures is None else np.log(panel.exposures)

    def first_guess(self, panel: Panel) -> tuple[Floats, Floats]:
        return np.log(panel.y + 0.5) - self.offsets(panel), 1 / (panel.y + 0.5) + 0.1

    def tilted(self, y: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        from scipy.special import gammaln

        moments = _core.tilted(y, None, mean, variance)
        moments[0] -= gammaln(y + 1)
        return moments

    def output_moments(
        self, mean: Floats, variance: Floats, trials: Floats | None
    ) -> tuple[Floats, Floats]:
        return mean, mean + variance

    def threshold_variance(self, k: Floats, trials: Floats | None) -> Floats:
        return 1 / (k + 1)

    def thresholds(self, k: Floats, trials: Floats | None, levels: Floats) -> Floats:
        distinct, places = np.unique(k, return_inverse=True)
        rates = self._threshold_rates(distinct[:, None], levels)
        return np.log(np.maximum(rates, 1e-300))[places]

    def _threshold_rates(self, k: Floats, levels: Floats) -> Floats:
        from scipy.special import gammaincinv

        return gammaincinv(k + 1, levels)

    def cdf_given(self, k: Floats, trials: Floats | None, f: Floats) -> Floats:
        from scipy.special import gammaincc

        return gammaincc(k[:, None] + 1, _rate(f))

    def draw(self, expected: Floats, trials: Floats | None, random: np.random.Generator) -> Floats:
        counts = random.poisson(np.minimum(expected, _LARGEST_DRAW))
        return np.where(expected < _LARGEST_DRAW, counts, expected)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A Poisson count whose rate is multiplied by a Gamma(r, r) variable, so that a mean of m has
    the variance m + m² / r."""

    name: ClassVar[str] = "negative_binomial"

    shape: float = _DISPERSION.start  # r

    @property
    def tuning(self) -> Tuning:
        return WITHOUT_A_ROUGH_TERM

    @property
    def log_prior(self) -> float:
        return _DISPERSION.log_prior(self.shape)

    def restored(self, shape: float, has_few_trials: bool) -> Self:
        return replace(self, shape=_DISPERSION.clip(shape))

    def description(self) -> str:
        return f"{self.name}, with r = {self.shape:.3g}"

    def tilted(self, y: Floats, trials: Floats | None, mean: Floats, variance: Floats) -> Floats:
        """In f, it is the binomial's: y successes in y + r trials, with the log odds f − log r."""
        from scipy.special import gammaln

        log_shape = math.log(self.shape)
        moments = _core.tilted(y, y + self.shape, mean - log_shape, variance)
        moments[0] += gammaln(y + self.shape) - math.lgamma(self.shape) - gammaln(y + 1)
        moments[1] += log_shape
        return moments

    def reshaped(self, prepared: Panel, scores: RowScores) -> tuple[Self, float]:
        cavities = cavities_of(prepared, scores)

        def objective(shape: float) -> float:
            trial = replace(self, shape=shape)
            return float(trial._tilted_rows(prepared, scores, *cavities)[0].sum())

        shape, gain = _DISPERSION.newton_step(self.shape, objective)
        return replace(self, shape=shape), gain

    def output_moments(
        self, mean: Floats, variance: Floats, trials: Floats | None
    ) -> tuple[Floats, Floats]:
        return mean, mean + variance + (mean**2 + variance) / self.shape

    def threshold_variance(self, k: Floats, trials: Floats | None) -> Floats:
        return 1 / (k + 1) + 1 / self.shape

    def _threshold_rates(self, k: Floats, levels: Floats) -> Floats:
        from scipy.special import betaincinv

        return self.shape * (1 / betaincinv(self.shape, k + 1, levels).clip(1e-290) - 1)

    def cdf_given(self, k: Floats, trials: Floats | None, f: Floats) -> Floats:
        from scipy.special import betainc

        return betainc(self.shape, k[:, None] + 1, self.shape / (self.shape + _rate(f)))

    def draw(self, expected: Floats, trials: Floats | None, random: np.random.Generator) -> Floats:
        expected *= random.gamma(self.shape, 1 / self.shape, expected.shape)
        return super().draw(expected, trials, random)


def _rate(f: Floats) -> Floats:
    return np.exp(np.minimum(f, _LARGEST_LOG_RATE))
