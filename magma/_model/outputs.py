"""From the user's outputs to the residuals r = transform(y) − m0 that the passes see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._data.schema import Schema
from .._errors import DataError
from .._numerics.caching import cached_property
from .contrasts import GroupContrasts
from .observation import Observation
from .scales import Moments
from .transforms import Transform

PriorMean = float | Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Outputs:
    observation: Observation
    transform: Transform  # For discrete outputs, it is their link.
    prior_mean: PriorMean  # in the user's units
    moments: Moments  # of transform(y), less the prior mean if one is given
    covariate_sizes: tuple[float, ...] = ()  # the standard deviation of each
    covariate_centres: tuple[float, ...] = ()  # taken off them, where the level makes up for it
    contrasts: GroupContrasts | None = None  # further columns of the mean, with a few groups

    @property
    def centre(self) -> float:
        return self.moments.mean if self.prior_mean is None else 0.0

    @property
    def mean_square(self) -> float:
        """Of the residuals: what the mean process may have to explain."""
        return self.moments.variance + (self.moments.mean - self.centre) ** 2

    def effect_variances(self, n_clusters: int) -> Floats:
        """The prior variances (E) of a mean process's level, which is 0 where the prior mean is
        given, of its covariates' effects, and of any contrasts' coefficients. Clusters can differ
        no more than the outputs do."""
        return self._variances_for_one if n_clusters == 1 else self._variances(n_clusters)

    @cached_property
    def _variances_for_one(self) -> Floats:
        variances = self._variances(1)
        variances.flags.writeable = False
        return variances

    def _variances(self, n_clusters: int) -> Floats:
        variance = self.observation.tuning.breadth * self.moments.variance
        level = variance if n_clusters == 1 else self.moments.variance
        if self.prior_mean is not None:
            level = 0.0
        variances = np.array([level, *(variance / size**2 for size in self.covariate_sizes)])
        if self.contrasts is None:
            return variances
        return np.append(variances, self.contrasts.variances(self.moments.variance, variance))

    def m0(self, x: Floats) -> Floats | float:
        """The prior mean at the inputs x (n, d), on the transformed scale."""
        if self.prior_mean is None:
            return self.centre
        if len(x) == 0:
            return 0.0
        mean = self.prior_mean(x) if callable(self.prior_mean) else np.array(self.prior_mean)
        self.transform.check_prior_mean(mean)
        return self.transform.forward(mean)


@dataclass(frozen=True)
class PriorMeanFunction:
    """The user's function, called with inputs of the user's kinds, and checked."""

    function: Callable[[Any], Any]
    schema: Schema

    def __call__(self, x: Floats) -> Floats:
        inputs = self.schema.decode_array(x.copy())
        mean = np.asarray(self.function(inputs), dtype=np.float64)
        if mean.shape not in ((), (len(x),), (len(x), 1)):
            raise DataError(
                f"prior_mean must return one value for each of its {len(x)} inputs, "
                f"not the shape {mean.shape}"
            )
        mean = np.broadcast_to(mean.ravel(), len(x))
        if not np.isfinite(mean).all():
            row = int(np.isfinite(mean).argmin())
            raise DataError(f"prior_mean returned {mean[row]} at the input {inputs[row]}")
        return mean
