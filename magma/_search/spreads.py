"""Which groups need a spread of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data.ragged import equal_runs
from .._effects.own_parameters import OwnParameters
from .._fit.e_step import State, e_step
from .._model.spreads import N_MULTIPLES, SpreadSpace, spread_directions

_MOST_GROUPS = 7
# The size of each score test, over all the groups. It is generous, because a spread that is missed
# spoils an interval, and one that is needless only widens it a little.
_FALSE_ALARMS = 0.3
# A variance within about a fifth of the others' is not worth a parameter, however many the rows.
_LEAST_LOG_RATIO = 0.2
_RIDGE = 0.01


def with_own_spreads(state: State) -> State:
    """The E step in a space in which some groups multiply their kernel and their noise by numbers
    of their own. If the data show no such group, it is the same state."""
    parameters, settings = state.parameters, state.passes.settings
    spreads = dict(settings.group_spreads)
    if settings.optimize and settings.hyperparameters == OwnParameters.name:
        return state  # Each individual will have a spread of its own.
    if settings.optimize and settings.group_kernel is None:
        spreads = dict.fromkeys(_groups_that_differ(state), (0.0,) * N_MULTIPLES)
    if not spreads:
        return state
    groups = state.passes.panel.groups
    space = SpreadSpace(parameters.space, {k: float(np.mean(groups == k)) for k in spreads})
    theta = np.concatenate([parameters.theta, *spreads.values()])
    return e_step(state.passes, replace(parameters, space=space, theta=theta))


def _groups_that_differ(state: State) -> list[int]:
    """By a score test of each group against the rest, which allows for the shared θ."""
    from scipy.special import chdtrc

    passes, parameters = state.passes, state.parameters
    assert passes.panel.groups is not None
    runs = {int(passes.panel.groups[run.start]): run for run in equal_runs(passes.panel.groups)}
    directions = spread_directions(parameters.space)
    directions[1] *= passes.outputs.observation.has_noise
    directions = directions[directions.any(axis=1)]
    if len(runs) < 2 or len(directions) == 0:
        return []
    scores = {
        group: passes.score(parameters, state.mean, np.arange(run.start, run.stop), summed=True)
        for group, run in runs.items()
    }
    gradient = np.sum([each.gradient for each in scores.values()], axis=0)
    curvature = np.sum([each.curvature for each in scores.values()], axis=0)
    _, curvature = parameters.space.with_prior(parameters.theta, gradient, curvature)
    covariance = np.linalg.inv(curvature + _RIDGE * np.eye(len(curvature)))

    p_values = {}
    for group, own in scores.items():
        shared = directions @ own.curvature
        slope = directions @ (own.gradient - len(own.counts) / len(passes) * gradient)
        information = shared @ directions.T - shared @ covariance @ shared.T
        step = np.linalg.solve(information + _RIDGE * np.eye(len(slope)), slope)
        if np.abs(step).max() > _LEAST_LOG_RATIO:
            # Levels matter most to an interval, so the last direction is also tested alone.
            of_levels = chdtrc(1, slope[-1] ** 2 / (information[-1, -1] + _RIDGE))
            p_values[group] = float(min(chdtrc(len(slope), slope @ step), of_levels))
    level = _FALSE_ALARMS / (len(runs) - 1)
    differing = [group for group in p_values if p_values[group] < level]

    # The shared θ must be some group's: the largest's, if they all differ.
    largest = max(runs, key=lambda group: runs[group].stop - runs[group].start)
    if len(runs) == 2 and differing:
        return [group for group in runs if group != largest]
    if len(differing) == len(runs):
        differing.remove(largest)
    return sorted(sorted(differing, key=p_values.__getitem__)[:_MOST_GROUPS])
