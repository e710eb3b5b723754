"""What the covariates add to the curves of the training population."""

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel

_MOST_OFFSETS = 64


def covariate_offsets(model: FittedModel, terms: list[int]) -> Floats:
    """Equally likely values of these terms' joint effect, about its average over the rows."""
    panel = model.training_set.everyone
    if not terms or panel is None or panel.covariates is None:
        return np.zeros(1)
    averages = np.concatenate([each.means for each in model.schema.design.covariates])
    coefficients = model.posteriors[0].effects[1:, 0]
    offsets = np.sort((panel.covariates[:, terms] - averages[terms]) @ coefficients[terms])
    # Each value is the mean of an equal part of the sorted offsets.
    ends = np.linspace(0, len(offsets), _MOST_OFFSETS + 1)
    sums = np.interp(ends, np.arange(len(offsets) + 1), np.append(0, offsets.cumsum()))
    return np.diff(sums) / np.diff(ends)
