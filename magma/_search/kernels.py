"""Choosing the kernel.

The search starts on a subsample, where passes are cheap. The kernels that may still win move on to
samples about sixteen times as large, and last to all the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.ragged import Floats
from .._fit.e_step import State, e_step
from .._fit.em import Fit
from .._model.parameter_space import ParameterSpace
from .._model.parameters import Parameters
from .._passes.holdout import holdout_scores
from .._passes.knots import KnotPlacer
from .._passes.passes import Passes
from .._passes.subsample import cost, subsample, summary
from ..kernels import EQ, Constant, Kernel, Linear, Matern12, Matern32, Matern52
from .maxima import best_maximum, best_run, carried, kernel_starts, with_restarts

# The rows of each subsample, and the most that one individual keeps in it.
_SUBSAMPLES = ((1_200, 64), (20_000, 256), (300_000, 1024), (1_500_000, 1024))
_CLEARLY = 2.5  # standard errors
_FEWEST_TO_JUDGE = 20


@dataclass(eq=False)
class Candidate:
    fit: Fit
    n_individuals: float  # in all the data
    #: How far behind the best on its sample it is: in penalised likelihood, and in forecast score.
    lags: tuple[float, float] = (0.0, 0.0)

    @property
    def penalised(self) -> float:
        state = self.fit.state
        share = state.passes.n_individuals / self.n_individuals
        return state.objective - share * penalty(state.parameters.space.size, self.n_individuals)

    @cached_property
    def holdout(self) -> tuple[Floats, Floats]:
        state = self.fit.state
        return holdout_scores(state.passes, state.parameters, state.posteriors)


def penalty(n_parameters: int, n_individuals: float) -> float:
    """The Bayesian information criterion's, and no less than Akaike's."""
    return n_parameters * max(math.log(n_individuals) / 2, 1.0)


def candidate_kernels(n_dims: int) -> list[Kernel]:
    slope: Kernel = Linear(origin=None, dims=None if n_dims == 1 else 0)
    for dim in range(1, n_dims):  # each input has its own unit
        slope = slope + Linear(origin=None, dims=dim)
    return [
        Matern32(),
        Matern12(),
        Matern52(),
        EQ(),
        Matern12() + EQ(),
        Matern32() + Constant(),
        Matern12() + Constant() + slope,
    ]


def given_parameters(passes: Passes, kernel: Kernel) -> Parameters:
    settings, scales, outputs = passes.settings, passes.scales, passes.outputs
    placer = KnotPlacer(passes)
    kernel = placer.placed(kernel)
    space = ParameterSpace(kernel, scales, outputs.moments.variance, settings.noise_variance, True)
    return Parameters.given(
        space, ParameterSpace(placer.placed(settings.mean_kernel), scales, outputs.mean_square)
    )


def choose_kernel(everyone: Passes) -> list[Candidate]:
    """The candidates, ranked, each as it was on the last sample that it reached."""
    settings, count = everyone.settings, everyone.n_individuals
    kernels = [settings.kernel] if settings.kernel else candidate_kernels(len(everyone.scales.span))
    starts = [given_parameters(everyone, kernel) for kernel in kernels]
    if not settings.optimize:
        return ranked([Candidate(Fit.at(e_step(summary(everyone), s)), count) for s in starts])
    first, *later = _samples(everyone)
    fits = [best_maximum(first, starts[0])]
    fits += [refit(fits[0].state, start.space) for start in starts[1:]]
    alive, dropped = ranked([Candidate(fit, count) for fit in fits]), list[Candidate]()
    for passes in later:
        forecasters = sorted(alive, key=lambda each: round(each.lags[1], 4))[:2]
        kept = [each for each in alive if each in alive[:2] or each in forecasters]
        dropped = [each for each in alive if each not in kept] + dropped
        fits = [carried(kept[0].fit, passes, scan=passes is later[-1])]
        for each in kept[1:]:
            start = replace(
                fits[0].state.parameters,
                space=each.fit.state.parameters.space,
                theta=each.fit.state.parameters.theta,
            )
            fits.append(best_run([e_step(passes, start)]))
        alive = ranked([Candidate(fit, count) for fit in fits])
    return alive + dropped


def refit(state: State, space: ParameterSpace) -> Fit:
    """Another kernel, under the mean process that the first found."""
    borrowed = replace(
        state, parameters=replace(state.parameters, space=space, theta=space.default)
    )
    return with_restarts(best_run(kernel_starts(borrowed, most=2)[:1]))


def _samples(everyone: Passes) -> list[Passes]:
    """Ever larger samples; the last is all the data."""
    whole, found = summary(everyone), list[Passes]()
    for n_rows, longest in _SUBSAMPLES:
        saving = 4 if found else 2
        if everyone.n_rows > saving * n_rows or everyone.panel.counts[-1] > 2 * longest:
            part = subsample(everyone, n_rows, longest)
            if cost(part) > cost(whole) / saving:
                break
            found.append(part)
    return [*found, whole]


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """The penalised likelihood decides, unless another kernel clearly forecasts better."""
    if len(candidates) == 1:
        return candidates
    scores = np.array(
        [(c.penalised, np.average(c.holdout[0], weights=c.holdout[1])) for c in candidates]
    )
    for each, lags in zip(candidates, (scores.max(axis=0) - scores).tolist(), strict=True):
        each.lags = tuple(lags)
    leader, *others = sorted(candidates, key=lambda each: round(each.lags[0], 3))
    better = [rival for rival in others if _forecasts_clearly_better(rival, leader)]
    for rival in better:
        if not any(_forecasts_clearly_better(other, rival) for other in better):
            return [rival, leader, *(other for other in others if other is not rival)]
    return [leader, *others]


def _forecasts_clearly_better(rival: Candidate, leader: Candidate) -> bool:
    scores, multiplicity = rival.holdout
    gains = scores - leader.holdout[0]
    mean = np.average(gains, weights=multiplicity)
    error = math.sqrt(np.average((gains - mean) ** 2, weights=multiplicity) / multiplicity.sum())
    return bool(multiplicity.sum() >= _FEWEST_TO_JUDGE and mean > max(_CLEARLY * error, 1e-3))
