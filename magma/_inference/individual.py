"""The EM loop for individual parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data.ragged import Floats, Ints
from .ascent import Ascent
from .em import Run, climb
from .mean_scan import scan_mean
from .population import Population
from .problem import Problem, State

_FIRST_VARIANCE = 0.5
_MOST_ROUNDS = 12
# The prior has settled once a round moves it by less than this many nats for each individual.
_SETTLED = 1e-3
_STEPS = 20


def fit_individuals(common: Run, shrinkage: bool) -> tuple[Run, Population]:
    """Start from the common fit. With shrinkage, first learn the prior; it is then held, so that
    the objective, log p(y) with each θ_i integrated out by Laplace's method, cannot fall."""
    problem, centre = common.problem, common.state.point.theta
    setting, count = problem.setting, problem.sample.curves.size
    population = Population(centre, _FIRST_VARIANCE * np.eye(len(centre)) if shrinkage else None)
    state = replace(
        common.state, point=replace(common.state.point, theta=np.tile(centre, (count, 1)))
    )

    occam = 0.0
    for _ in range(_MOST_ROUNDS if shrinkage else 0):
        modes = _maximise(problem, state, population, 0.02)
        state = _expect(problem, state, modes) or state
        information = modes.curvature - population.precision
        population, earlier = population.refitted(modes), population
        occam = population.occam_factors(information)
        if population.divergence(earlier) < _SETTLED:
            break

    def objective(state: State) -> float:
        return state.objective + float(population.log_density(state.point.theta).sum()) + occam

    history, scanned = [objective(state)], False
    while len(history) < setting.max_iter:
        modes = _maximise(problem, state, population, setting.tol / (2 * count))
        trial = _expect(problem, state, modes)
        if trial is not None and not scanned:  # the individuals now weigh differently
            peaks = [climb(problem, s, mean_only=True).state for s in scan_mean(problem, trial, 0)]
            trial, scanned = max([trial, *peaks], key=objective), True
        if trial is None or objective(trial) < history[-1]:  # only rounding is left
            return Run(problem, state, history, True), population
        state = trial
        history.append(objective(state))
        setting.report(history[-1])
        if history[-1] - history[-2] < setting.tol:
            return Run(problem, state, history, True), population
    return Run(problem, state, history, False), population


def _maximise(problem: Problem, state: State, population: Population, tol: float) -> Ascent:
    """The M step: all the individuals' maximisations, side by side in the core's lanes."""

    def likelihood(rows: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
        scores = problem.score(state, rows, theta)
        return scores.expected(), scores.gradient, scores.curvature

    counts = problem.sample.curves.counts
    return population.modes(likelihood, problem.family, state.point.theta, counts, tol, _STEPS)


def _expect(problem: Problem, state: State, modes: Ascent) -> State | None:
    """The memberships, the E step and θ0, at the new θ_i."""
    point = replace(state.point, theta=modes.x)
    if point.memberships is not None:
        log_prior = state.point.log_weights()
        scores = problem.score(state, theta=modes.x, log_prior=log_prior, differentiate=False)
        point = replace(point, memberships=scores.weights)
    trial = problem.attempt(point)
    return None if trial is None else climb(problem, trial, mean_only=True).state
