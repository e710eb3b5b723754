"""The hyper-posterior of a mean process as a forecast: Proposition 4 of Leroy et al. (2022)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Ints
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.limits import check_covariance
from .._passes.forecast_mean import mean_at
from .._passes.prepare import prepare_inputs
from .._passes.sites import known_part
from .._passes.workers import Workers
from .mixtures import Joint, Mixture

_EVALUATED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class MeanRequest:
    """One cluster's mean process at one individual's targets, in the terms of a `Request`."""

    model: FittedModel
    cluster: int
    targets: Panel

    def mixture(self) -> Mixture:
        n, step = (
            int(self.targets.counts[0]),
            max(_EVALUATED_AT_ONCE // len(self.model.statistics[0].nodes), 1),
        )
        parts = (self.at(np.arange(first, min(first + step, n))) for first in range(0, n, step))
        mean, variance = np.hstack([(part.mean, part.variance()) for part in parts])
        mean += known_part(self.targets, self.model.outputs)
        variance = np.maximum(variance, 0)
        return Mixture(mean[None], variance[None], np.zeros((1, 1)), np.array([self.cluster]))

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        check_covariance(int(self.targets.counts[0]))
        matrix = self.at(self.targets.rows()).matrix()
        yield Joint(members, 0, ((matrix + matrix.T) / 2).ravel(), np.zeros(len(matrix)))

    def at(self, rows: Ints) -> MeanAtInputs:
        model, some = self.model, self.targets.with_rows(rows, np.array([len(rows)]))
        posterior, correction = model.posteriors[self.cluster], model.mean_correction
        here = mean_at(posterior, [prepare_inputs(some, model.scales, model.outputs)])
        return here if correction is None else correction.applied(here, posterior, self.cluster)
