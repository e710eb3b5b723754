"""The weights of several fits in a blend, and whether one with another likelihood beats it."""

import numpy as np

from .._data.ragged import Floats, owners
from .._model.fitted import FittedModel
from .._passes.holdout import split_rows
from .._passes.workers import Workers
from .._predict.distribution import Blend, Distribution
from .._predict.outcomes import of_outputs
from .._predict.request import Request

# A fit that surely has 7% more squared error gets half the weight.
_SOFTNESS = 0.1
_NEGLIGIBLE = 1e-3
_ABOUT_AS_GOOD = 1.05  # a ratio of squared errors
_CLEARLY_LIKELIER = 6.0  # in log-likelihood
# Forecasts are spoilt if they have this many times the squared error, on the best 95% of the rows.
_SPOILT = 1.2
_TRIMMED = 0.95
_TOO_WIDE = 3.0  # So are intervals that are this many times as wide.


def blend_weights(squared_errors: list[Floats]) -> Floats:
    """From each member's errors (tasks, individuals), in the outputs' own units. The likelihood
    will not do: it can prefer a transform that doubles the error."""
    errors = np.array(squared_errors)
    errors = errors[:, errors.any(axis=(0, 2))]  # A task may have had nothing to forecast.
    if errors.size == 0:
        return np.full(len(errors), 1 / len(errors))
    totals = np.maximum(errors.sum(axis=2), 1e-300)
    log_errors = np.log(totals).mean(axis=1)
    best = log_errors.argmin()
    # A lead that rests on a few individuals counts for less. By the delta method, its standard
    # error comes from each individual's fraction of the totals.
    fractions = (errors / totals[:, :, None]).mean(axis=1)
    standard_errors = np.linalg.norm(fractions - fractions[best], axis=1)
    weights = np.exp((log_errors[best] - log_errors) / (_SOFTNESS + standard_errors))
    weights[weights < _NEGLIGIBLE] = 0
    return weights / weights.sum()


def last_rows_errors(model: FittedModel, workers: Workers) -> Floats:
    """(1, individuals): the squared errors of a fit that learns no covariance, and so gains little
    by having seen the rows that it forecasts."""
    return _LastRows(model, workers).squared_errors()[None]


def best_for_effects(models: list[FittedModel]) -> int:
    """The place of the likeliest member on whose scale an effect is a difference or a ratio. The
    first, which is the plain one, keeps that place unless another is clearly likelier."""
    plain = models[0].log_likelihood + _CLEARLY_LIKELIER
    rivals = {
        place: model.log_likelihood
        for place, model in enumerate(models)
        if model.outputs.transform.power in (0, 1) and model.log_likelihood > plain
    }
    return max(rivals, key=rivals.__getitem__, default=0)


def counts_are_better(
    counts: FittedModel, models: list[FittedModel], weights: Floats, workers: Workers
) -> bool:
    """Than a blend in probability, and about as good in squared error. A density is no
    probability, so the blend's is that of rounding to the count."""
    own = _LastRows(counts, workers)
    y, used = own.outputs, np.flatnonzero(weights)
    forecasts = tuple(_LastRows(models[place], workers).forecast for place in used)
    blend = Blend(forecasts, tuple(weights[used]))
    mass = blend.cdf(slice(None), y + 0.5)[0] - (y > 0) * blend.cdf(slice(None), y - 0.5)[0]
    curve = own.forecast
    outcome = of_outputs(counts, curve.mixture, curve.owners, None, lambda: np.zeros(len(y)), None)
    is_likelier = own.weights @ (outcome.log_density(y) - np.log(np.maximum(mass, 1e-12))) > 0
    blends_error = own.weights @ (blend.moments[0] - y) ** 2
    return bool(is_likelier and own.squared_errors().sum() < _ABOUT_AS_GOOD * blends_error)


def are_spoilt(plain: FittedModel, robust: FittedModel, workers: Workers) -> bool:
    """Whether outliers have spoilt the plain forecasts of the other rows, or their intervals."""
    ours = _LastRows(plain, workers)
    theirs = _LastRows(robust, workers)
    is_too_wide = ours.mean_spread() > _TOO_WIDE * theirs.mean_spread()
    return is_too_wide or ours.trimmed_error() > _SPOILT * theirs.trimmed_error()


class _LastRows:
    """A fit's forecasts of its training individuals' last rows, from their first ones."""

    def __init__(self, model: FittedModel, workers: Workers) -> None:
        assert model.training_set.everyone is not None
        given, targets, self.outputs = split_rows(model.training_set.everyone)
        owner = owners(targets.counts)
        request = Request(model, None, targets, given)
        self.forecast = Distribution(request.mixture(workers), owner, model.outputs.transform, None)
        self.weights = 1 / targets.counts[owner]
        if targets.sides is not None:
            self.weights *= targets.sides == 0

    def squared_errors(self) -> Floats:
        """Each individual's mean."""
        squares = (self.forecast.moments[0] - self.outputs) ** 2
        return np.bincount(self.forecast.owners, self.weights * squares).astype(np.float64)

    def mean_spread(self) -> float:
        return float(np.sqrt(self.forecast.moments[1]).mean())

    def trimmed_error(self) -> float:
        squares = np.sort((self.forecast.moments[0] - self.outputs) ** 2)
        return float(squares[: max(int(_TRIMMED * len(squares)), 1)].mean())
