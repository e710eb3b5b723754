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
    """Each row's mean, standard deviation and z-score, for some fits with their weights."""
    moments, scores = [], []
    for weight, model in models:
        panel = model.training_set.everyone
        assert panel is not None
        mean, variance, z = leave_one_out(model, panel, workers)
        curve = model.outputs.transform.moments(mean, variance)
        output = model.outputs.observation.output_moments(*curve, panel.trials)
        moments.append((np.array(weight), *output))
        scores.append(weight * z)
    mean, variance = mixed_moments(moments)
    spread = np.sqrt(variance)
    assert panel is not None
    # A censored row's output is only its limit, so the members' own z-scores serve there.
    if len(models) > 1 and panel.sides is None:
        return mean, spread, errors(panel, mean) / spread
    return mean, spread, np.sum(scores, axis=0)
