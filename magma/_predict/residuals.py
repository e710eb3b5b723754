"""The training rows' leave-one-out forecasts, in the user's units."""

from collections.abc import Iterable, Sequence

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
    panel = models[0][1].training_set.everyone
    assert panel is not None
    found = [leave_one_out(fit, fit.training_set.everyone or panel, workers) for _, fit in models]
    return in_own_units(models, found)


def in_own_units(
    models: list[tuple[float, FittedModel]], left_out: Sequence[Iterable[Floats]]
) -> tuple[Floats, Floats, Floats]:
    """The same, from what `leave_one_out` gives for each fit."""
    moments, scores = [], []
    for (weight, model), (mean, variance, z) in zip(models, left_out, strict=True):
        panel = model.training_set.everyone
        assert panel is not None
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
