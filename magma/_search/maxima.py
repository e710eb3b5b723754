"""The search for the best of one model's maxima, with common parameters and one mean process.

Each step is here because switching it off loses fits. A comment that says how many benchmark fits
end lower counts the further fits that end more than 0.5 short in log-likelihood. There are 828 in
all: three kernels on 252 studies of `bench/maxima.py` and on 24 real panels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import distance
from .._fit.e_step import State, e_step, try_e_step
from .._fit.em import Fit, em
from .._fit.mean_parameters import with_best_mean
from .._fit.stand_ins import settled
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .kernel_starts import SAME_PLACE, kernel_starts
from .mean_scan import ready_to_scan, scan_mean
from .scan_limits import has_few_rows

#: Runs that are only compared, or only a start for the next sample, stop at this tolerance.
LOOSE_TOLERANCE = 0.5
# A maximum in θ or in θ0, with the other held, may yet gain this much once both move.
_MARGIN = 3.0
# If only the best of such rival maxima is followed, 8 benchmark fits end lower.
_MOST_RIVALS = 3
_PERIOD_MULTIPLES = (1 / 3, 1 / 2, 2, 3, 4, 5)
_SHORT_RUN = 5


def best_maximum(passes: Passes, start: Parameters, scan: bool) -> Fit:
    """Search in θ, and then with `scan` in θ0, to a loose tolerance."""
    return searched_further(first_maximum(passes, start), scan)


def first_maximum(passes: Passes, start: Parameters, more: int | None = None) -> Fit:
    """The search in θ, under a mean that is coarsely chosen. Its runs may be cut short."""
    default = replace(start, theta=start.space.default, mean_theta=start.mean_space.default[None])
    state = settled(ready_to_scan(passes, start) or e_step(passes, default))

    # Without this step, 12 benchmark fits end lower, by up to 85 in log-likelihood.
    state = best_of([state, *scan_mean(state, 0, coarse=True)])

    # Without these further starts, 22 fits end lower, by up to 914.
    return best_run(kernel_starts(state, 3 * _MARGIN, _MOST_RIVALS), more=more)


def searched_further(fit: Fit, scan: bool) -> Fit:
    """Scan the mean's length-scales, try multiples of any periods, and make any restarts."""
    before_scans = fit.objective

    if scan:
        # Without this scan, 35 fits or more end lower, by up to 281.
        fit = best_run(scan_mean(fit.state, _MARGIN), fit)
    if has_few_rows(fit.state.passes):
        # Without this scan, one fit ends lower, by 4.
        fit = best_run(_scan_under_a_smooth_kernel(fit.state), fit)
    if fit.objective > before_scans + LOOSE_TOLERANCE:
        # The fit has moved, so scan again. Without this, 2 fits end lower, by 2.
        fit = best_run(scan_mean(fit.state, _MARGIN), fit)
    for starts in _multiples_of_periods(fit.state):
        fit = best_run(starts, fit)
    return with_restarts(fit)


def _multiples_of_periods(state: State) -> Iterator[list[State]]:
    """For each unknown period, the likeliest of some multiples and fractions of it. On a grid of
    inputs, a period of 3.5 steps can draw any pattern that one of 7 can, only less smoothly."""
    parameters = state.parameters
    for name, space in (("theta", parameters.space), ("mean_theta", parameters.mean_space)):
        for slot in space.slots_of("period"):
            direction = np.eye(space.size)[slot]
            theta = np.where(space.roles == "shape", space.default, getattr(parameters, name))
            starts = []
            for multiple in _PERIOD_MULTIPLES:
                change: dict[str, Any] = {name: space.clip(theta + np.log(multiple) * direction)}
                trial = try_e_step(state.passes, replace(parameters, **change))
                if trial is not None:
                    starts.append(trial)
            yield sorted(starts, key=lambda each: -round(each.objective, 3))


def carried(fit: Fit, passes: Passes) -> Fit:
    """A fit continued on a larger sample, where a scan may find more in the mean."""
    passes = passes.with_outputs_of(fit.state.passes)
    state = settled(e_step(passes, fit.state.parameters))
    starts = [state]
    # A weak prior leaves θ0 one maximum, so there is then nothing to scan for.
    if not state.parameters.mean_space.weak_prior:
        # Without this scan, 15 benchmark fits end lower, by 80 in log-likelihood.
        starts += scan_mean(state, 0)
    start = with_best_mean(best_of(starts), LOOSE_TOLERANCE)
    return em(Fit.at(start), LOOSE_TOLERANCE, on_sample=fit.step)


def with_restarts(fit: Fit) -> Fit:
    """Section 3.2 of the paper: continue the best of some short runs from random starts."""
    passes = fit.state.passes
    parameters = fit.state.parameters
    ends = []
    for _ in range(passes.settings.n_restarts):
        random = passes.settings.random
        theta = parameters.space.draw(random.random(parameters.space.size))
        mean_theta = parameters.mean_space.draw(random.random((1, parameters.mean_space.size)))
        state = try_e_step(passes, replace(parameters, theta=theta, mean_theta=mean_theta))
        if state is not None:
            ends.append(em(Fit.at(state), more=_SHORT_RUN).state)
    if not ends:
        return fit
    return best_run([best_of(ends)], fit)


def _scan_under_a_smooth_kernel(state: State) -> list[State]:
    """Where individuals seldom overlap, their own kernel can take up detail that they share, and
    hide it from the scan."""
    space = state.parameters.space
    # Length-scales and the noise go near the top of their likely ranges, and the rest midway.
    is_raised = (space.roles == "lengthscale") | (space.roles == "noise")
    theta = space.draw(np.where(is_raised, 0.9, 0.5))
    smooth = try_e_step(state.passes, state.parameters.with_theta(theta))
    if smooth is None:
        return []
    return scan_mean(smooth, 3 * _MARGIN)


def best_run(
    starts: list[State],
    best: Fit | None = None,
    tol: float = LOOSE_TOLERANCE,
    more: int | None = None,
) -> Fit:
    """The best of a fit, and of runs from some starts that do not lie beside it."""
    for state in starts[:_MOST_RIVALS]:
        if best is not None and _is_beside(state, best.state):
            continue
        start = with_best_mean(state, tol)
        run = em(Fit.at(start), tol, more)
        # The slack keeps rounding from choosing between equal maxima.
        if best is None or run.objective > best.objective + 1e-3:
            best = run
    assert best is not None
    return best


def _is_beside(state: State, maximum: State) -> bool:
    """Whether a run from this state would only reach a maximum that is known already."""
    is_no_higher = state.objective <= maximum.objective + 0.1
    return (
        is_no_higher and distance(state.parameters.vector, maximum.parameters.vector) < SAME_PLACE
    )


def best_of(states: list[State]) -> State:
    return max(states, key=lambda state: round(state.objective, 3))
