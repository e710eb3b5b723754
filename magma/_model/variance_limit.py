"""A limit on a forecast's variance on the scale of a logarithm or a root.

There, a Gaussian's variance raises the mean of the outputs: on logs, by exp(variance / 2). A trend's
variance grows without bound beyond the data, and an individual's scale has no bound either. So
without a limit, a forecast's mean would come to lie far above nearly all of its distribution.
"""

from __future__ import annotations

import math

import numpy as np

from .._data.ragged import Floats, Ints
from ..kernels import DampedTrend, Kernel, RandomWalk
from .hyperposterior import Posterior
from .scales import InputScales
from .transforms import Transform


def most_added_variance(mean_kernel: Kernel, transform: Transform) -> float:
    """Beyond that of a new individual at the data's edge. It is infinite where there is no limit.
    On logs, it adds at most 65% to the ratio of the mean to the median."""
    has_trend = any(isinstance(leaf, DampedTrend | RandomWalk) for leaf in mean_kernel.leaves())
    if not has_trend or transform.power >= 1:
        return math.inf
    # The nearer the power is to 1, the less the way back bends.
    return max(1.0, (2 - 2 * transform.power) ** -2)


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
