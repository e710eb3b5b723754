"""Outputs whose noise is Student's t, so that an outlier is nearly ignored.

The likelihood is not log-concave, which expectation propagation needs. So each row multiplies σ² by
a variational scale of its own, as in `ScalePrior`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.observation import RowScores, Sweep, Tuning
from .._model.scale_prior import ScalePrior
from .._model.scales import Moments
from .._model.transforms import Transform
from .gaussian import Continuous, transformed
from .propagation import APPROXIMATE
from .shapes import ShapeRange

# Below 3 degrees of freedom, a variance hardly exists.
_DEGREES_OF_FREEDOM = ShapeRange(4.0, 3.0, 200.0)
_STEPS_IN_A_SWEEP = 3


@dataclass(frozen=True)
class Student(Continuous):
    name: ClassVar[str] = "student"
    has_heavy_tails: ClassVar[bool] = True
    is_bound: ClassVar[bool] = True

    shape: float = _DEGREES_OF_FREEDOM.start  # ν

    @property
    def tuning(self) -> Tuning:
        return APPROXIMATE

    @property
    def log_prior(self) -> float:
        return _DEGREES_OF_FREEDOM.log_prior(self.shape)

    def restored(self, shape: float, has_few_trials: bool) -> Self:
        return replace(self, shape=_DEGREES_OF_FREEDOM.clip(shape))

    def description(self) -> str:
        return f"{self.name}, with ν = {self.shape:.3g}"

    def moments(self, panel: Panel, transform: Transform, m0: Floats | float) -> Moments:
        """No outlier may set the scale, so the outputs are clipped."""
        z = transformed(panel, transform) - m0
        low, high = np.quantile(z, [0.05, 0.95])
        if low < high:
            z = np.clip(z, 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
        return Moments.of(z)

    def stand_ins(
        self, panel: Panel, transform: Transform, m0: Floats | float, variance: float
    ) -> Panel:
        prepared = super().stand_ins(panel, transform, m0, variance)
        if panel.sites is not None:
            return prepared.changed(noise_factors=panel.sites[:, 1].copy(), sites=None)
        # A row that is far from all the others starts as an outlier.
        return prepared.changed(noise_factors=1 + (prepared.residuals / 2) ** 4 / variance**2)

    def sites(self, prepared: Panel) -> Floats:
        return np.column_stack([prepared.residuals, _scales(prepared)])

    def swept(self, prepared: Panel, scores: RowScores, damping: float) -> Sweep:
        prior, ones = ScalePrior(self.shape), np.ones(len(scores.alpha), dtype=np.int64)
        scales = _scales(prepared)
        for _ in range(_STEPS_IN_A_SWEEP if damping else 0):
            scales = prior.posterior_scale(ones, _expected_squares(prepared, scores, scales))
        drift = (self.shape + 1) / 4 * np.log(scales / _scales(prepared)) ** 2
        return Sweep(prepared.changed(noise_factors=scales), prior.bound(ones, scales), drift)

    def reshaped(self, prepared: Panel, scores: RowScores) -> tuple[Self, float]:
        squares = _expected_squares(prepared, scores, _scales(prepared))
        ones = np.ones(len(squares), dtype=np.int64)

        def objective(degrees_of_freedom: float) -> float:
            prior = ScalePrior(degrees_of_freedom)
            return prior.expected(ones, squares, prior.posterior_scale(ones, squares))

        shape, gain = _DEGREES_OF_FREEDOM.newton_step(self.shape, objective)
        return replace(self, shape=shape), gain

    def left_out(
        self, prepared: Panel, scores: RowScores, transform: Transform
    ) -> tuple[Floats, Floats, Floats]:
        mean, variance = scores.cavities(prepared.residuals, scores.noise * _scales(prepared))
        variance += scores.noise / (1 - 2 / self.shape)
        return mean, variance, (prepared.residuals - mean) / np.sqrt(variance)


def _scales(prepared: Panel) -> Floats:
    assert prepared.noise_factors is not None
    return prepared.noise_factors


def _expected_squares(prepared: Panel, scores: RowScores, scales: Floats) -> Floats:
    """E (y − f)² / σ² for each row, if it had this scale while the other rows kept theirs."""
    mean, variance = scores.cavities(prepared.residuals, scores.noise * _scales(prepared))
    own_noise = scores.noise * scales
    unexplained = own_noise / (variance + own_noise)
    return unexplained * (unexplained * (prepared.residuals - mean) ** 2 + variance) / scores.noise
