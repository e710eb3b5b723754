"""The hyper-posterior of a mean process as a forecast: Proposition 4 of Leroy et al. (2022)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.limits import check_covariance
from .._passes.workers import Workers
from .mixtures import Joint, Mixture

_EVALUATED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class MeanRequest:
    """One cluster's mean process at some inputs (T, d), in the terms of a `Request`."""

    model: FittedModel
    cluster: int
    inputs: Floats

    def mixture(self) -> Mixture:
        x = self.model.scales.shifted(self.inputs)
        step = max(_EVALUATED_AT_ONCE // len(self.model.statistics[0].nodes), 1)
        parts = (self._at(x[first : first + step]) for first in range(0, len(x), step))
        mean, variance = np.hstack([(part.mean, part.variance()) for part in parts])
        mean += self.model.outputs.m0(self.inputs)
        variance = np.maximum(variance, 0)
        return Mixture(mean[None], variance[None], np.zeros((1, 1)), np.array([self.cluster]))

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        check_covariance(len(self.inputs))
        matrix = self._at(self.model.scales.shifted(self.inputs)).matrix()
        yield Joint(members, 0, ((matrix + matrix.T) / 2).ravel(), np.zeros(len(matrix)))

    def _at(self, x: Floats) -> MeanAtInputs:
        posterior, correction = self.model.posteriors[self.cluster], self.model.mean_correction
        here = posterior.at(x)
        return here if correction is None else correction.applied(here, posterior, self.cluster)
