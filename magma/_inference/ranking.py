"""Comparing kernels on one sample.

The penalised likelihood decides, unless another kernel clearly forecasts better. The likelihood
weighs every point alike, so a kernel that is only roughly right can win it on the early points
and still extrapolate badly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._data.ragged import Floats, owners, rows_of, starts_of
from ..kernels import Constant
from ..kernels._compiled import CompiledKernel
from .curves import Curves
from .em import Run
from .family import Family
from .problem import Sample

_OBSERVED = 0.75
_MOST_ROWS_FORECAST = 100_000
# In standard errors. A rival must be clearly better, as there are several of them.
_CLEARLY = 2.5
_FEWEST_TO_JUDGE = 20


@dataclass(eq=False)
class Contender:
    """A kernel with its runs on one sample, best first."""

    runs: list[Run]
    whole: Sample
    #: How far behind the best on that sample it is: in penalised likelihood, and in forecast score.
    lags: tuple[float, float] = (0.0, 0.0)

    @property
    def best(self) -> Run:
        return self.runs[0]

    @property
    def family(self) -> Family:
        return self.best.problem.family

    def penalised(self, run: Run | None = None) -> float:
        """The objective, less the sample's share of the penalty."""
        share = self.best.problem.sample.count / self.whole.count
        return (run or self.best).objective - share * penalty(self.family.size, self.whole.count)

    @cached_property
    def forecast_scores(self) -> tuple[Floats, Floats]:
        """Each individual's mean log density over its last quarter, given the rest, and the
        individuals' weights."""
        problem, state = self.best.problem, self.best.state
        sample, family = problem.sample, problem.family
        members = np.flatnonzero(sample.curves.counts > 1)
        if len(members) == 0:
            return np.zeros(1), np.ones(1)
        members = members[:: -(-int(sample.curves.counts.sum()) // _MOST_ROWS_FORECAST)]
        x, y, starts, counts = sample.curves.select(members).compact()
        shares = (problem.weights(state.point) / sample.weights)[members][owners(counts)]
        for share, posterior in zip(shares.T, state.posteriors, strict=True):
            y = y - share * posterior.evaluate(x).mean

        observed = (_OBSERVED * counts).astype(np.int64)
        targets, values = (
            (x, starts + observed, counts - observed),
            family.values(state.point.theta),
        )
        zero, none = (
            CompiledKernel(Constant(0.0), x.shape[1]),
            _core.Features.table(np.zeros((0, 0))),
        )
        no_mean = _core.MeanCovariance(zero.program, zero.values(), none, 0)
        mean, variance, _, _ = _core.condition(
            Curves(x, y, starts, observed),
            family.program,
            values[None],
            no_mean,
            targets,
            none,
            "new",
        )
        variance = np.maximum(variance, 0) + values[-1]
        scores = -0.5 * (
            np.log(2 * np.pi * variance) + (y[rows_of(*targets[1:])] - mean) ** 2 / variance
        )
        means = np.add.reduceat(scores, starts_of(targets[2])) / targets[2]
        return means, sample.weights[members, 0]

    @property
    def forecast_score(self) -> float:
        scores, weights = self.forecast_scores
        return float(np.average(scores, weights=weights))


def penalty(n_parameters: int, n_individuals: float) -> float:
    """The Bayesian information criterion's, and no less than Akaike's."""
    return n_parameters * max(math.log(n_individuals) / 2, 1.0)


def by_likelihood(contenders: list[Contender]) -> list[Contender]:
    """Contenders on one sample, the likeliest first, with their lags set."""
    if len(contenders) > 1:
        scores = np.array([(each.penalised(), each.forecast_score) for each in contenders])
        for each, lags in zip(contenders, (scores.max(axis=0) - scores).tolist(), strict=True):
            each.lags = tuple(lags)
    return sorted(contenders, key=lambda each: round(each.lags[0], 3))


def ranked(contenders: list[Contender]) -> list[Contender]:
    """The choice, then the others by penalised likelihood."""
    leader, *others = by_likelihood(contenders)
    better = [rival for rival in others if _forecasts_clearly_better(rival, leader)]
    # Of those, the likeliest that none of the others clearly beats.
    for rival in better:
        if not any(_forecasts_clearly_better(other, rival) for other in better):
            return [rival, leader, *(other for other in others if other is not rival)]
    return [leader, *others]


def _forecasts_clearly_better(rival: Contender, leader: Contender) -> bool:
    scores, weights = rival.forecast_scores
    gains = scores - leader.forecast_scores[0]
    mean = np.average(gains, weights=weights)
    error = math.sqrt(np.average((gains - mean) ** 2, weights=weights) / weights.sum())
    return bool(weights.sum() >= _FEWEST_TO_JUDGE and mean > max(_CLEARLY * error, 1e-3))
