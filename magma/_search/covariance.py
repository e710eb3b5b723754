"""Whether to learn the individuals' covariance, and how far to trust the kernel beside them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats
from .._fit.e_step import State
from .._model.limits import LONGEST_FOR_LEARNING
from .._model.parameters import Parameters
from .._passes.folds import N_FOLDS, Folds, HeldOut
from .._passes.learning import Learner, MeanCurves
from .._passes.passes import Passes
from .._passes.subsample import subsample

_FEWEST_INDIVIDUALS = 2 * N_FOLDS
# The candidates for ν: the number of individuals that the kernel is worth.
_WORTHS = (2048.0, 512.0, 128.0, 32.0, 8.0, 2.0)
# The search starts where the individuals would get about a quarter of the weight.
_MOST_WORTH_EACH = 4
# The gain on held-out individuals must be this many standard errors.
_SIGNIFICANT = 1.0
# It must also be this much in log density, for a row.
_LEAST_GAIN = 0.004

# ν is chosen on a sample: a fraction of the rows, within these bounds.
_SAMPLED_FRACTION = 1 / 32
_SAMPLED_ROWS = (8_000, 50_000)
_FEWEST_SAMPLED = 90  # individuals
_LONGEST_SAMPLED = 256


class Learning(NamedTuple):
    parameters: Parameters  # the fit's own, if nothing was learned
    gains: list[tuple[float, float]]  # for `Report.covariances`
    #: (4, individuals): held-out errors under each cut, with what was learned and with the kernel
    #: alone. None if they were not asked for, or if nobody could be held out.
    squared_errors: Floats | None


def learn_covariance(state: State, with_errors: bool = False) -> Learning:
    """From a fit with Gaussian rows and one mean process."""
    parameters = state.parameters
    real = state.passes.summarised or state.passes
    if len(real) < _FEWEST_INDIVIDUALS or real.longest > LONGEST_FOR_LEARNING:
        return Learning(parameters, [], None)
    # Any scales go with the individuals from here on.
    everyone = real.over(parameters.on(real.panel)) if parameters.effects else real
    shared = replace(parameters, effects=())
    sample = _sample(everyone)
    learner = Learner(everyone, shared)
    folds = Folds(sample, shared, learner)
    if learner.n_features == 0 or len(folds.weights) == 0:
        return Learning(parameters, [], None)

    of_kernel = folds.forecast(math.inf)
    worth, forecasts, gains = _best_worth(folds, of_kernel, len(sample))
    squared_errors = None
    if with_errors:
        errors_of_kernel = folds.squared_errors(of_kernel)
        errors = errors_of_kernel if forecasts is of_kernel else folds.squared_errors(forecasts)
        squared_errors = np.concatenate([errors, errors_of_kernel])
    learning = Learning(parameters, gains, squared_errors)
    if worth == math.inf:
        return learning
    total = folds.total
    if sample is not everyone:
        coefficients = [posterior.coefficients()[:, None] for posterior in state.posteriors]
        total = learner.sum_over(everyone.panel, MeanCurves(state.pooled.basis, coefficients))
    change = total / (worth + len(everyone))
    if everyone.outputs.covariate_sizes:
        # The sample's overfit is that of its own number of individuals.
        change += learner.of_lines(folds.excess_of_lines(worth)) * len(sample) / len(everyone)
    term = learner.term(change)
    if term is None:
        return learning
    space, theta = parameters.space.with_term(parameters.theta, term)
    return learning._replace(parameters=replace(parameters, space=space, theta=theta))


def _sample(everyone: Passes) -> Passes:
    least, most = _SAMPLED_ROWS
    n_rows = min(max(round(_SAMPLED_FRACTION * everyone.n_rows), least), most)
    is_small = everyone.n_rows <= 2 * n_rows or len(everyone) <= _FEWEST_SAMPLED
    if is_small and everyone.longest <= _LONGEST_SAMPLED:
        return everyone
    return subsample(everyone, n_rows, _LONGEST_SAMPLED, _FEWEST_SAMPLED)


def _best_worth(
    folds: Folds, of_kernel: HeldOut, n_individuals: int
) -> tuple[float, HeldOut, list[tuple[float, float]]]:
    """ν falls for as long as the held-out forecasts' log density rises. Returns the best, which is
    infinite unless it clearly beats the kernel; its forecasts; and each one's mean gain."""
    baseline = _log_densities(folds, of_kernel)
    best_worth = math.inf
    best_forecasts = of_kernel
    best_gain = 0.0
    table = []
    for worth in _WORTHS:
        if worth > _MOST_WORTH_EACH * n_individuals:
            continue
        forecasts = folds.forecast(worth)
        gains = _log_densities(folds, forecasts) - baseline
        gain = float(gains.mean())
        table.append((worth, gain))
        if not gain > best_gain:
            break
        best_gain = gain
        if gain > max(_SIGNIFICANT * gains.std() / math.sqrt(len(gains)), _LEAST_GAIN):
            best_worth = worth
            best_forecasts = forecasts
    return best_worth, best_forecasts, table


def _log_densities(folds: Folds, forecasts: HeldOut) -> Floats:
    """Each individual's mean over its forecast rows, up to a constant."""
    errors, variances = forecasts
    by_row = -0.5 * (errors**2 / variances + np.log(variances))
    totals = np.bincount(folds.individuals, folds.weights * by_row)
    weights = np.bincount(folds.individuals, folds.weights)
    return totals[weights > 0] / weights[weights > 0]
