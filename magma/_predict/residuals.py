"""The training rows' leave-one-out forecasts, in the user's units."""

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._passes.leave_one_out import errors, leave_one_out
from .._passes.workers import Workers
from .distribution import mixed_moments


def residuals(
    models: list[tuple[float, FittedModel]], workers: Workers
) -> tuple[Floats, Floats, Floats]:
    """Each row's mean, standard deviation and z-score, for some fits with their shares."""
    moments, scores, panel = [], [], models[0][1].training_set.everyone
    assert panel is not None
    for share, model in models:
        assert model.training_set.everyone is not None
        mean, variance, z = leave_one_out(model, model.training_set.everyone, workers)
        moments.append((np.array(share), *model.outputs.transform.moments(mean, variance)))
        scores.append(share * z)
    (mean, variance), likelihood = mixed_moments(moments), model.outputs.likelihood
    spread = np.sqrt(likelihood.variance(mean, variance) if likelihood.is_discrete else variance)
    # A censored row's output is only its limit.
    is_plain = len(models) > 1 and not likelihood.is_censored
    return mean, spread, errors(panel, mean) / spread if is_plain else np.sum(scores, axis=0)
