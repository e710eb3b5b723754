"""Outputs that are their curve plus Gaussian noise, after any transform."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._data.ids import show
from .._data.panel import NO_OUTPUTS, Panel
from .._data.ragged import Floats
from .._errors import DataError
from .._model.observation import Observation, RowScores, Sweep
from .._model.scales import Moments
from .._model.transforms import Transform


@dataclass(frozen=True)
class Continuous(Observation):
    """What all the kinds share whose outputs are real numbers."""

    def description(self) -> str:
        return ""

    def moments(self, panel: Panel, transform: Transform, m0: Floats | float) -> Moments:
        return Moments.of(transformed(panel, transform) - m0)

    def log_jacobian(self, panel: Panel, transform: Transform) -> float:
        if transform.is_identity:
            return 0.0
        return float(transform.log_slope(panel.y).sum())

    def stand_ins(
        self, panel: Panel, transform: Transform, m0: Floats | float, variance: float
    ) -> Panel:
        residuals = transformed(panel, transform) - m0
        if panel.errors is None:
            return panel.changed(y=NO_OUTPUTS, residuals=residuals)
        known_noise = transform.error_variance(panel.y, panel.errors)
        return panel.changed(y=NO_OUTPUTS, residuals=residuals, noise_offsets=known_noise)


@dataclass(frozen=True)
class Gaussian(Continuous):
    """Each row is its own stand-in, so nothing is approximated."""

    name: ClassVar[str] = "gaussian"

    def moments_with(
        self, moments: Moments, panel: Panel, transform: Transform, m0: Floats | float
    ) -> Moments:
        return moments + self.moments(panel, transform, m0)

    def sites(self, prepared: Panel) -> None:
        return None

    def swept(self, prepared: Panel, scores: RowScores, damping: float) -> Sweep:
        return Sweep(prepared, 0.0, np.zeros(len(scores.alpha)))

    def left_out(
        self, prepared: Panel, scores: RowScores, transform: Transform
    ) -> tuple[Floats, Floats, Floats]:
        # Where rounding leaves nothing of H, the other rows say next to nothing of this one.
        variance = 1 / np.maximum(scores.precision, 1e-6 / (prepared.residuals.var() or 1.0))
        mean = prepared.residuals - scores.alpha * variance
        return mean, variance, scores.alpha * np.sqrt(variance)


def transformed(panel: Panel, transform: Transform) -> Floats:
    require_domain(panel, transform)
    return transform.forward(panel.y)


def require_domain(panel: Panel, transform: Transform) -> None:
    if transform.needs_positive and panel.y.min(initial=1) <= 0:
        _refuse(panel, panel.y <= 0, f"transform={transform.name!r} needs positive outputs")
    if transform.limits is not None:
        low, high = transform.limits
        if (outside := (panel.y < low) | (panel.y > high)).any():
            _refuse(panel, outside, f"the outputs must be within the bounds {low:g} and {high:g}")


def _refuse(panel: Panel, is_wrong: np.ndarray, rule: str) -> None:
    row = int(is_wrong.argmax())
    owner = panel.id_of(int(np.searchsorted(panel.starts, row, side="right")) - 1)
    raise DataError(
        f"{rule}, but {is_wrong.sum()} are not: individual {show(owner)} has {panel.y[row]}"
    )
