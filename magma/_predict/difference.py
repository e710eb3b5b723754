"""The gap between two groups' curves, as a forecast."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._model.limits import check_covariance
from .._passes.workers import Workers
from .mean_process import MeanRequest
from .mixtures import Joint, Mixture


class DifferenceRequest:
    """Group a's curve less group b's, in the outputs' units. Under a transform or a link, each
    curve is taken as linear in its Gaussian one, with its own mean and variance."""

    def __init__(self, model: FittedModel, a: int, b: int, targets: Panel) -> None:
        requests = [MeanRequest(model.in_group(group), 0, targets) for group in (a, b, None)]
        self._a, self._b, self._common = (each.at(targets.rows()) for each in requests)
        self._means, self._slopes = [], []
        for (mean,), (variance,), *_ in (each.mixture() for each in requests[:2]):
            variance = np.maximum(variance, 1e-300)
            first, second = model.outputs.transform.moments(mean, variance)
            self._means.append(first)
            self._slopes.append(np.sqrt(second / variance))
        # The groups' first features are those of the common curve's coefficients.
        size = self._common.features()[1].shape[1]
        self._shared = [each.features()[1][:, :size] for each in (self._a, self._b)]

    def mixture(self) -> Mixture:
        (a, b), g = self._slopes, self._common.features()[1]
        between = self._common.variance() + (self._shared[0] * self._shared[1] - g * g).sum(axis=1)
        variance = a * a * self._a.variance() + b * b * self._b.variance() - 2 * a * b * between
        mean: Floats = self._means[0] - self._means[1]
        return Mixture(
            mean[None], np.maximum(variance, 0)[None], np.zeros((1, 1)), np.zeros(1, dtype=np.int64)
        )

    def joint(self, members: Ints, workers: Workers) -> Iterator[Joint]:
        (a, b), common = self._slopes, self._common
        check_covariance(len(a))
        between = self._shared[0] @ self._shared[1].T + common.unexplained(common)
        half = (np.outer(a, a) * self._a.matrix() + np.outer(b, b) * self._b.matrix()) / 2
        half -= np.outer(a, b) * between
        yield Joint(members, 0, (half + half.T).ravel(), np.zeros(len(a)))
