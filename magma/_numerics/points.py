"""Points that fill a space evenly, without random numbers."""

import functools

import numpy as np

from .._data.ragged import Floats


def even_points(count: int, n_dims: int) -> Floats:
    """Points spread evenly over the unit cube, the same on every machine: the additive
    recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (n_dims + 1))
    steps = np.array([ratio**-power for power in range(1, n_dims + 1)])
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1


@functools.cache
def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """The points and the weights for an expectation under the standard Gaussian."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()
