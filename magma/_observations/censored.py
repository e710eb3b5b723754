"""Gaussian outputs, of which some are only known to lie beyond a limit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from .._data.panel import NO_OUTPUTS, Panel
from .._data.ragged import Floats
from .._model.observation import RowScores, Sweep, Tuning
from .._model.transforms import Transform
from .gaussian import Continuous, transformed
from .propagation import APPROXIMATE, cavities_of, propagated, sites_of, with_sites


@dataclass(frozen=True)
class Censored(Continuous):
    """An exact row is its own stand-in, with no further noise."""

    name: ClassVar[str] = "gaussian"

    @property
    def tuning(self) -> Tuning:
        return APPROXIMATE

    def log_jacobian(self, panel: Panel, transform: Transform) -> float:
        """A censored row has a probability, which no transform changes."""
        return super().log_jacobian(panel.changed(y=panel.y[_sides(panel) == 0]), transform)

    def stand_ins(
        self, panel: Panel, transform: Transform, m0: Floats | float, variance: float
    ) -> Panel:
        limits, sides = transformed(panel, transform) - m0, _sides(panel)
        prepared = with_sites(panel, limits, variance * np.abs(sides))
        return prepared.changed(y=NO_OUTPUTS, limits=limits, sides=sides)

    def sites(self, prepared: Panel) -> Floats:
        return sites_of(prepared)

    def swept(self, prepared: Panel, scores: RowScores, damping: float) -> Sweep:
        assert prepared.limits is not None
        sides = _sides(prepared)
        rows = np.flatnonzero(sides)
        tilted = partial(truncated, prepared.limits[rows], sides[rows])
        return propagated(prepared, scores, rows, tilted, damping)

    def left_out(
        self, prepared: Panel, scores: RowScores, transform: Transform
    ) -> tuple[Floats, Floats, Floats]:
        """A censored row's z-score is that of its expected value."""
        mean, variance = cavities_of(prepared, scores)
        spread = np.sqrt(variance)
        z = scores.alpha * spread
        # Expectation propagation may not have quite converged, so that value comes from the limit.
        assert prepared.limits is not None
        sides = _sides(prepared)
        rows = np.flatnonzero(sides)
        _, expected, _ = truncated(prepared.limits[rows], sides[rows], mean[rows], variance[rows])
        z[rows] = (expected - mean[rows]) / spread[rows]
        return mean, variance, z


def truncated(limit: Floats, side: Floats, mean: Floats, variance: Floats) -> Floats:
    """(3, N): the log mass, the mean and the variance of a Gaussian on one side of a limit."""
    from scipy.special import erfcx, log_ndtr

    spread = np.sqrt(variance)
    depth = side * (mean - limit) / spread
    hazard = math.sqrt(2 / math.pi) / erfcx(-np.minimum(depth, 25) / math.sqrt(2))
    shrinkage = np.clip(1 - hazard * (depth + hazard), 1e-8, 1)
    return np.array([log_ndtr(depth), mean + side * spread * hazard, variance * shrinkage])


def _sides(panel: Panel) -> Floats:
    return np.zeros(len(panel.x)) if panel.sides is None else panel.sides
