"""The individuals' parameters where the outputs are discrete, and their curve is latent."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from .._data.ragged import Floats
from ..kernels import Kernel
from .observation import Observation
from .parameter_space import ParameterSpace
from .scales import InputScales

_STEP = 1e-6


def log_stretch(space: ParameterSpace, theta: Floats, attenuation: float) -> float:
    """The logarithm of an individual's log odds over the population's, in the inputs' middle.
    `attenuation` is the observation model's."""
    scales = space.scales
    middle = scales.shifted(scales.start + scales.span / 2)[None]
    variance = space.program.diagonal(space.values(theta), middle).item()
    return math.log1p(attenuation * variance) / 2


class LatentSpace(ParameterSpace):
    """For a likelihood that has a noise of its own, as binary and overdispersed outputs do.

    A term with a short length-scale is noise too, and the data cannot tell the two apart. With
    binary outputs, the more of it there is, the larger every log odds ratio must be. So no
    length-scale falls below a few gaps, unless it was given so.

    The effects are integrated out under broad priors. That favours a large variance between
    individuals, since it inflates every log odds ratio, and more so the more `n_coefficients` there
    are. A penalty cancels this, as if the priors were on the population's log odds ratios.
    """

    def __init__(
        self,
        kernel: Kernel,
        scales: InputScales,
        variance: float,
        weak_prior: Mapping[str, tuple[float, float]] | None,
        observation: Observation,
        n_coefficients: int,
    ) -> None:
        shortest = observation.tuning.shortest_lengthscale * scales.gap
        super().__init__(kernel, scales, variance, None, True, weak_prior, shortest=shortest)
        self._attenuation = observation.attenuation
        # A level alone stretches the log odds too little to matter, so a model without effects
        # stays at the likelihood's maximum.
        self._n_log_odds = n_coefficients if self._attenuation and n_coefficients > 1 else 0

    def log_prior(self, theta: Floats) -> float:
        return super().log_prior(theta) - self._penalty(theta)

    def with_prior(
        self, theta: Floats, gradient: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        gradient, curvature = super().with_prior(theta, gradient, curvature)
        if self._n_log_odds == 0:
            return gradient, curvature
        slopes = [self._penalty_gradient(row) for row in np.atleast_2d(theta)]
        return gradient - np.reshape(slopes, theta.shape), curvature

    def _penalty(self, theta: Floats) -> float:
        if self._n_log_odds == 0:
            return 0.0
        return self._n_log_odds * log_stretch(self, theta, self._attenuation)

    def _penalty_gradient(self, theta: Floats) -> Floats:
        after_steps = [self._penalty(theta + step) for step in _STEP * np.eye(self.size)]
        return (np.array(after_steps) - self._penalty(theta)) / _STEP
