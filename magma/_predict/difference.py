"""The gap between two groups' curves, as a forecast."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.hyperposterior import MeanAtInputs
from .._model.limits import check_covariance
from .._model.uncertainty import satterthwaite
from .._passes.nearby import nearby_models
from .._passes.workers import Workers
from .average import average, typical
from .mean_process import MeanRequest
from .mixtures import Joint, Mixture


class DifferenceRequest:
    """Group a's curve less group b's, in the outputs' units.

    With `offsets`, as `average` takes them, the curves are the groups' averages. Otherwise they are
    those of typical individuals.
    """

    def __init__(
        self, model: FittedModel, a: int, b: int, targets: Panel, offsets: Floats | None
    ) -> None:
        self._model, self._groups, self._targets = model, (a, b), targets
        curves = []
        for group in (a, b):
            request = MeanRequest(model, 0, group, targets)
            mean, variance = request.moments
            if offsets is None:
                curves.append(typical(model, mean, variance, request.move))
            else:
                x = request.at(targets.rows()).x
                curves.append(average(model.in_group(group), x, mean, variance, offsets))
        first, second = curves
        self._mean = first.mean - second.mean
        self._slopes = first.slope, second.slope
        self._moves = first.moves - second.moves

    def mixture(self) -> Mixture:
        variance = self._variance(self._model)
        return Mixture(
            self._mean[None], variance[None], np.zeros((1, 1)), np.zeros(1, dtype=np.int64)
        )

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        slope_a, slope_b = self._slopes
        check_covariance(len(slope_a))
        a, b, common = self._curves(self._model)
        between = _shared(a, common) @ _shared(b, common).T + common.unexplained(common)
        matrix = np.outer(slope_a, slope_a) * a.matrix() + np.outer(slope_b, slope_b) * b.matrix()
        matrix += self._moves.T @ self._moves - 2 * np.outer(slope_a, slope_b) * between
        yield Joint(members, 0, ((matrix + matrix.T) / 2).ravel(), np.zeros(len(slope_a)))

    def degrees_of_freedom(self, members: Ints) -> Floats | None:
        return self._degrees_of_freedom

    @cached_property
    def _degrees_of_freedom(self) -> Floats | None:
        variances = [self._variance(model) for model in nearby_models(self._model)]
        return satterthwaite(np.array(variances)) if variances else None

    def _variance(self, model: FittedModel) -> Floats:
        slope_a, slope_b = self._slopes
        a, b, common = self._curves(model)
        shared = _shared(a, common) * _shared(b, common) - common.features()[1] ** 2
        between = common.variance() + shared.sum(axis=1)
        variance = slope_a**2 * a.variance() + slope_b**2 * b.variance()
        variance -= 2 * slope_a * slope_b * between
        return np.maximum(variance, 0) + np.sum(self._moves**2, axis=0)

    def _curves(self, model: FittedModel) -> list[MeanAtInputs]:
        """The two groups' Gaussian curves, and the common one."""
        rows = self._targets.rows()
        groups = (*self._groups, None)
        return [MeanRequest(model, 0, group, self._targets).at(rows) for group in groups]


def _shared(group: MeanAtInputs, common: MeanAtInputs) -> Floats:
    """A group's first features are those of the common curve's coefficients."""
    return group.features()[1][:, : common.features()[1].shape[1]]
