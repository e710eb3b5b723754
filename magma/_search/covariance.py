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
# A gain in the held-out rows' log density counts if it is so large, and so many standard errors.
_LEAST_GAIN = 0.004
_SIGNIFICANT = 1.5
# A kernel takes sharp shapes for noise. So where learning gains this much, less noise is tried too.
_LARGE_GAIN = 0.04
_NOISE_STEP = math.log(4)
_MOST_NOISE_STEPS = 3

# The choices are made on a sample: a fraction of the rows, within these bounds.
_SAMPLED_FRACTION = 1 / 32
_SAMPLED_ROWS = (8_000, 50_000)
_FEWEST_SAMPLED = 90  # individuals
_LONGEST_SAMPLED = 256


class Learning(NamedTuple):
    parameters: Parameters  # the fit's own, if nothing was learned
    candidates: list[tuple[float, float, float]]  # for `Report.covariances`
    #: (4, individuals): held-out errors under each cut, with what was learned and with the kernel
    #: alone. None if they were not asked for, or if nobody could be held out.
    squared_errors: Floats | None


class _Candidate(NamedTuple):
    """A noise variance and a ν, with how they forecast held-out individuals."""

    folds: Folds  # Its parameters have the noise.
    worth: float
    forecasts: HeldOut
    log_densities: Floats  # each individual's mean over its rows, up to a constant

    @classmethod
    def of(cls, folds: Folds, worth: float) -> _Candidate:
        forecasts = folds.forecast(worth)
        errors, variances = forecasts
        by_row = -0.5 * (errors**2 / variances + np.log(variances))
        totals = np.bincount(folds.individuals, folds.weights * by_row)
        weights = np.bincount(folds.individuals, folds.weights)
        return cls(folds, worth, forecasts, totals[weights > 0] / weights[weights > 0])

    def gain_over(self, other: _Candidate) -> float:
        return float(np.mean(self.log_densities - other.log_densities))

    def clearly_beats(self, other: _Candidate) -> bool:
        gains = self.log_densities - other.log_densities
        standard_error = gains.std() / math.sqrt(len(gains))
        return bool(gains.mean() > max(_SIGNIFICANT * standard_error, _LEAST_GAIN))

    def row(self, kernel: _Candidate) -> tuple[float, float, float]:
        parameters = self.folds.parameters
        return self.worth, parameters.space.noise(parameters.theta), self.gain_over(kernel)

    def squared_errors(self) -> Floats:
        return self.folds.squared_errors(self.forecasts)


def learn_covariance(state: State, with_errors: bool = False) -> Learning:
    """From a fit with Gaussian rows and one mean process."""
    folds = _folds(state)
    if folds is None:
        return Learning(state.parameters, [], None)
    kernel = _Candidate.of(folds, math.inf)
    tried: list[_Candidate] = []
    best = _with_best_worth(kernel, tried)
    if best.gain_over(kernel) > _LARGE_GAIN and state.passes.settings.optimize:
        best = _with_less_noise(best, tried)

    squared_errors = None
    if with_errors:
        of_kernel = kernel.squared_errors()
        of_best = of_kernel if best is kernel else best.squared_errors()
        squared_errors = np.concatenate([of_best, of_kernel])
    parameters = state.parameters if best is kernel else _with_learned_term(state, best)
    return Learning(parameters, [each.row(kernel) for each in tried], squared_errors)


def with_kernel_alone(state: State) -> Learning:
    """The held-out errors of the same fit, with nothing learned."""
    folds = _folds(state)
    errors = None if folds is None else _Candidate.of(folds, math.inf).squared_errors()
    return Learning(state.parameters, [], errors)


def _folds(state: State) -> Folds | None:
    """None where there is too little to learn from, or too much for the dense solver."""
    parameters = state.parameters
    real = state.passes.summarised or state.passes
    if len(real) < _FEWEST_INDIVIDUALS or real.longest > LONGEST_FOR_LEARNING:
        return None
    # Any scales go with the individuals from here on.
    everyone = real.over(parameters.on(real.panel)) if parameters.effects else real
    shared = replace(parameters, effects=())
    learner = Learner(everyone, shared)
    if learner.n_features == 0:
        return None
    folds = Folds(_sample(everyone), shared, learner)
    return folds if len(folds.weights) else None


def _sample(everyone: Passes) -> Passes:
    least, most = _SAMPLED_ROWS
    n_rows = min(max(round(_SAMPLED_FRACTION * everyone.n_rows), least), most)
    is_small = everyone.n_rows <= 2 * n_rows or len(everyone) <= _FEWEST_SAMPLED
    if is_small and everyone.longest <= _LONGEST_SAMPLED:
        return everyone
    return subsample(everyone, n_rows, _LONGEST_SAMPLED, _FEWEST_SAMPLED)


def _with_best_worth(kernel: _Candidate, tried: list[_Candidate]) -> _Candidate:
    """ν falls while the forecasts improve. The kernel stays unless it is clearly beaten."""
    best = kernel
    previous = kernel
    for worth in _WORTHS:
        if worth > _MOST_WORTH_EACH * len(kernel.folds.passes):
            continue
        candidate = _Candidate.of(kernel.folds, worth)
        tried.append(candidate)
        if not candidate.gain_over(previous) > 0:
            break
        previous = candidate
        if candidate.clearly_beats(kernel):
            best = candidate
    return best


def _with_less_noise(best: _Candidate, tried: list[_Candidate]) -> _Candidate:
    """The noise falls for as long as the forecasts clearly improve."""
    for _ in range(_MOST_NOISE_STEPS):
        parameters = best.folds.parameters
        theta = parameters.theta - _NOISE_STEP * (parameters.space.roles == "noise")
        if (theta < parameters.space.lower).any():
            break
        candidate = _Candidate.of(best.folds.at(theta), best.worth)
        tried.append(candidate)
        if not candidate.clearly_beats(best):
            break
        best = candidate
    return best


def _with_learned_term(state: State, best: _Candidate) -> Parameters:
    """The choices have been made on a sample, but everyone counts in the sum."""
    folds = best.folds
    everyone = folds.learner.passes
    theta = folds.parameters.theta
    total = folds.total
    if folds.passes is not everyone:
        coefficients = [posterior.coefficients()[:, None] for posterior in state.posteriors]
        means = MeanCurves(state.pooled.basis, coefficients)
        total = folds.learner.sum_over(everyone.panel, means, theta)
    change = total / (best.worth + len(everyone))
    if everyone.outputs.covariate_sizes or everyone.outputs.contrasts is not None:
        # The excess falls as the individuals grow in number.
        excess = folds.excess_of_lines(best.worth) * len(folds.passes) / len(everyone)
        change += folds.learner.of_lines(excess)
    term = folds.learner.term(change)
    if term is None:
        return state.parameters
    space, theta = state.parameters.space.with_term(theta, term)
    return replace(state.parameters, space=space, theta=theta)
