"""Fitting a likelihood's own parameter, its shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

_PRIOR_DEVIATION = 2.0  # of the shape's logarithm
_STEP = 0.05  # in that logarithm, for central differences


class ShapeRange(NamedTuple):
    start: float  # It is also the centre of the prior.
    least: float
    most: float

    def clip(self, shape: float) -> float:
        return min(max(shape, self.least), self.most)

    def log_prior(self, shape: float) -> float:
        """Up to a constant. It keeps the shape finite where the data would let it run away."""
        return -0.5 * (math.log(shape / self.start) / _PRIOR_DEVIATION) ** 2

    def newton_step(self, shape: float, objective: Callable[[float], float]) -> tuple[float, float]:
        """The shape after one step in its logarithm, and the gain that the step promises."""
        trials = (shape * math.exp(step) for step in (-_STEP, 0, _STEP))
        below, here, above = (objective(trial) + self.log_prior(trial) for trial in trials)
        slope = (above - below) / (2 * _STEP)
        curvature = (2 * here - above - below) / _STEP**2
        # The step is at most 1, even where the objective is not concave.
        moved = self.clip(shape * math.exp(slope / max(curvature, abs(slope), 1e-9)))
        return moved, 0.5 * slope * math.log(moved / shape)
