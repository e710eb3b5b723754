"""A limit on a forecast's variance on the scale of a logarithm or a root.

There, a Gaussian's variance raises the mean of the outputs: on logs, by exp(variance / 2). Beyond
the data a trend's variance has no bound, and nor has an individual's scale anywhere. So without a
limit, a forecast's mean would come to lie far above nearly all of its distribution.
"""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats, Ints
from ..kernels import DampedTrend, Kernel, RandomWalk
from .hyperposterior import Posterior
from .scales import InputScales
from .transforms import Transform

# At this variance on logs, the mean is 1.28 times the median, and the 97.5th centile 4 times.
_ON_LOGS = 0.5


def least_limit(mean_kernel: Kernel, transform: Transform) -> float:
    """No variance up to this is limited. It is infinite where none is at all."""
    has_trend = any(isinstance(leaf, DampedTrend | RandomWalk) for leaf in mean_kernel.leaves())
    if not has_trend or transform.power >= 1:
        return math.inf
    # The nearer the power is to 1, the less the way back bends.
    return _ON_LOGS * max(1.0, (2 - 2 * transform.power) ** -2)


def nearest_in_range(x: Floats, scales: InputScales) -> Floats:
    """For shifted inputs."""
    return np.clip(x, scales.shifted(scales.low), scales.shifted(scales.high))


def variance_at_edges(posterior: Posterior, scales: InputScales) -> float:
    """The mean curve's, at the first or at the last training input."""
    edges = scales.shifted(np.stack([scales.low, scales.high]))
    return float(posterior.at(edges).variance().max())


def shrinkage(variances: Floats, limits: Floats | float) -> Floats:
    """What to multiply each variance by."""
    return limits / np.maximum(variances, limits)


def shrunk_covariances(matrices: Floats, counts: Ints, factors: Floats) -> Floats:
    """Matrices of these sizes, end to end, with their variances multiplied by the factors."""
    roots = np.split(np.sqrt(factors), counts.cumsum()[:-1])
    return matrices * np.concatenate([np.outer(each, each).ravel() for each in roots])
