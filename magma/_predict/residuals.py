"""The training rows' leave-one-out forecasts, in the user's units."""

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._passes.leave_one_out import leave_one_out
from .._passes.workers import Workers
from .distribution import mixed_moments


def residuals(
    models: list[tuple[float, FittedModel]], workers: Workers
) -> tuple[Floats, Floats, Floats]:
    """Each row's mean, standard deviation and z-score, for some fits with their shares."""
    moments = []
    for share, model in models:
        assert model.training_set.everyone is not None
        mean, variance, z = leave_one_out(model, model.training_set.everyone, workers)
        moments.append((np.array(share), *model.outputs.transform.moments(mean, variance)))
    outputs = model.outputs.transform.inverse(mean + z * np.sqrt(variance))
    mean, variance = mixed_moments(moments)
    return mean, np.sqrt(variance), z if len(models) == 1 else (outputs - mean) / np.sqrt(variance)
