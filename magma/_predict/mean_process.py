"""The hyper-posterior of a mean process as a forecast: Proposition 4 of Leroy et al. (2022)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.limits import check_covariance
from .._model.uncertainty import satterthwaite
from .._model.variance_limit import nearest_in_range, shrinkage, variance_at_edges
from .._passes.forecast_mean import mean_at
from .._passes.nearby import nearby_models
from .._passes.prepare import known_part, prepare_inputs
from .._passes.workers import Workers
from .mixtures import Joint, Mixture

_EVALUATED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class MeanRequest:
    """A cluster's or a group's mean curve at some targets, in the terms of a `Request`."""

    model: FittedModel
    cluster: int
    group: int | None  # None for the common curve
    targets: Panel

    def mixture(self) -> Mixture:
        mean, variance = self.moments
        variance = variance + self.move**2
        return Mixture(mean[None], variance[None], np.zeros((1, 1)), np.array([self.cluster]))

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        check_covariance(int(self.targets.counts[0]))
        matrix = self.at(self.targets.rows()).matrix()
        roots = np.sqrt(self._shrinkage(matrix.diagonal()))
        matrix = matrix * np.outer(roots, roots) + np.outer(self.move, self.move)
        yield Joint(members, 0, ((matrix + matrix.T) / 2).ravel(), np.zeros(len(matrix)))

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        return self._degrees_of_freedom

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance, at the estimate of θ."""
        n = int(self.targets.counts[0])
        step = max(_EVALUATED_AT_ONCE // len(self.model.statistics[0].nodes), 1)
        parts = (self.at(np.arange(first, min(first + step, n))) for first in range(0, n, step))
        mean, variance = np.hstack([(part.mean, part.variance()) for part in parts])
        variance = np.maximum(variance, 0) * self._shrinkage(variance)
        return mean + known_part(self.targets, self.model.outputs), variance

    def _shrinkage(self, variances: Floats) -> Floats:
        """As `variance_limit` has it."""
        model = self.model.in_group(self.group)
        if not variances.max(initial=0) > model.least_variance_limit:
            return np.ones(len(variances))
        x = model.scales.shifted(self.targets.x)
        is_beyond = (x != nearest_in_range(x, model.scales)).any(axis=1)
        at_edges = variance_at_edges(model.posteriors[self.cluster], model.scales)
        limit = max(at_edges, model.least_variance_limit)
        return np.where(is_beyond, shrinkage(variances, limit), 1.0)

    @property
    def move(self) -> Floats:
        """How far the mean moves with one standard error in θ."""
        return self.model.stretch_error * self.moments[0]

    @cached_property
    def _degrees_of_freedom(self) -> Floats | None:
        variances = [replace(self, model=model).moments[1] for model in nearby_models(self.model)]
        return satterthwaite(np.array(variances) + self.move**2) if variances else None

    def at(self, rows: Ints) -> MeanAtInputs:
        model = self.model.in_group(self.group)
        some = self.targets.with_rows(rows, np.array([len(rows)]))
        if self.group is not None:
            some = some.changed(groups=np.array([self.group]))
        posterior, correction = model.posteriors[self.cluster], model.mean_correction
        here = mean_at(posterior, [prepare_inputs(some, model.scales, model.outputs)])
        return here if correction is None else correction.applied(here, posterior, self.cluster)
