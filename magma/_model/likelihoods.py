"""How an output arises from its curve f, where that is not f plus Gaussian noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .transforms import Log, Logit, Transform

#: The kind of output that each likelihood takes.
OUTCOMES = {
    "gaussian": "real",
    "student": "real",
    "bernoulli": "binary",
    "poisson": "count",
    "negative_binomial": "count",
}
# The start and the bounds of a shape. Below 3 degrees of freedom, a variance hardly exists.
_SHAPES = {"student": (4.0, 3.0, 200.0), "negative_binomial": (10.0, 0.02, 1e5)}
_SHAPE_DEVIATION = 2.0  # of the prior on its logarithm


@dataclass(frozen=True)
class Likelihood:
    """`shape` is Student's ν, or the negative binomial's r, whose variance is m + m² / r."""

    name: str = "gaussian"
    shape: float | None = None
    is_censored: bool = False

    @classmethod
    def first(cls, name: str, is_censored: bool) -> Likelihood:
        return cls(name, _SHAPES[name][0] if name in _SHAPES else None, is_censored)

    def with_shape(self, shape: float) -> Likelihood:
        _, least, most = _SHAPES[self.name]
        return Likelihood(self.name, min(max(shape, least), most))

    @property
    def log_prior(self) -> float:
        """Of the shape, up to a constant. It keeps r finite where the counts are Poisson."""
        if self.shape is None:
            return 0.0
        return -0.5 * (math.log(self.shape / _SHAPES[self.name][0]) / _SHAPE_DEVIATION) ** 2

    @property
    def has_sites(self) -> bool:
        return self.name != "gaussian" or self.is_censored

    @property
    def is_discrete(self) -> bool:
        return OUTCOMES[self.name] != "real"

    @property
    def link(self) -> Transform:
        """From a discrete output's expectation to f."""
        return Logit() if self.name == "bernoulli" else Log()

    def tilted(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """(3, N): log p(y), and the mean and the variance of f given y, for discrete outputs and
        f ~ N(mean, variance)."""
        from scipy.special import gammaln

        if self.name == "bernoulli":
            return _core.tilted(y, np.ones(len(y)), mean, variance)
        if self.shape is None:
            moments = _core.tilted(y, None, mean, variance)
        else:  # the log odds of each of y + r trials are f − log r
            moments = _core.tilted(y, y + self.shape, mean - math.log(self.shape), variance)
            moments[0] += gammaln(y + self.shape) - math.lgamma(self.shape)
            moments[1] += math.log(self.shape)
        moments[0] -= gammaln(y + 1)
        return moments

    def variance(self, mean: Floats, variance: Floats) -> Floats:
        """Of a discrete output, whose expectation has these moments."""
        if self.name == "bernoulli":
            return mean * (1 - mean)
        return mean + variance + (0 if self.shape is None else (mean**2 + variance) / self.shape)


def truncated(bound: Floats, side: Floats, mean: Floats, variance: Floats) -> Floats:
    """As `Likelihood.tilted`, for a Gaussian that is known to lie on one side of a bound."""
    from scipy.special import erfcx, log_ndtr

    spread = np.sqrt(variance)
    depth = side * (mean - bound) / spread
    hazard = math.sqrt(2 / math.pi) / erfcx(-np.minimum(depth, 25) / math.sqrt(2))
    shrunk = np.clip(1 - hazard * (depth + hazard), 1e-8, 1)
    return np.array([log_ndtr(depth), mean + side * spread * hazard, variance * shrunk])


GAUSSIAN = Likelihood()
