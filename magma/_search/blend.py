"""The shares of several fits in a blend."""

import numpy as np

from .._data.ragged import Floats, owners
from .._model.fitted import FittedModel
from .._passes.holdout import split_rows
from .._passes.workers import Workers
from .._predict.distribution import Distribution
from .._predict.request import Request

# A fit with 7% more squared error gets half the share. From 4 to 10, the power hardly matters.
_SHARPNESS = 10
_NEGLIGIBLE = 1e-3


def blend_shares(models: list[FittedModel], workers: Workers) -> Floats:
    """By their squared errors on the training individuals' last rows, in the outputs' own units.
    The likelihood will not do: it can prefer a transform that doubles the error."""
    panel = models[0].training_set.everyone
    assert panel is not None
    given, targets, outputs = split_rows(panel)
    owner, errors = owners(targets.counts), np.zeros(len(models))
    for place, model in enumerate(models):
        mixture = Request(model, None, targets, given).mixture(workers)
        mean, _ = Distribution(mixture, owner, model.outputs.transform, None).moments
        errors[place] = np.sum((mean - outputs) ** 2 / targets.counts[owner])
    errors = np.maximum(errors, 1e-300)
    shares = (errors.min() / errors) ** _SHARPNESS
    shares[shares < _NEGLIGIBLE] = 0
    return shares / shares.sum()
