"""The search for the best of one model's maxima, with common parameters and one mean process.

Each step is here because switching it off loses fits. The counts in comments are of further fits
that end more than 0.5 short, among 828: three kernels on 252 studies of `bench/maxima.py` and on
24 real panels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.e_step import State, e_step, try_e_step
from .._fit.em import Fit, em
from .._fit.mean_parameters import with_best_mean
from .._fit.stand_ins import settled
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .kernel_starts import SAME_PLACE, kernel_starts
from .mean_scan import has_few_rows, ready_to_scan, scan_mean

#: Runs that are only compared, or only a start for the next sample, stop at this tolerance.
ROUGH = 0.5
# A maximum in θ or in θ0, with the other held, may yet gain this much once both move. Following
# only the best of such rivals loses 8.
_MARGIN, _MOST_RIVALS = 3.0, 3
_PERIOD_MULTIPLES = (1 / 3, 1 / 2, 2, 3, 4, 5)
_SHORT_RUN = 5


def best_maximum(passes: Passes, start: Parameters, scan: bool) -> Fit:
    """Search in θ, and then with `scan` in θ0, to a rough tolerance."""
    default = replace(start, theta=start.space.default, mean_theta=start.mean_space.default[None])
    state = settled(ready_to_scan(passes, start) or e_step(passes, default))
    state = best_of([state, *scan_mean(state, 0, rough=True)])  # 12, by up to 85
    fit = best_run(kernel_starts(state, 3 * _MARGIN, _MOST_RIVALS))  # 22, by up to 914
    first = fit
    if scan:
        fit = best_run(scan_mean(fit.state, _MARGIN), fit)  # 35 or more, by up to 281
    if has_few_rows(passes):
        fit = best_run(_scan_under_a_smooth_kernel(fit.state), fit)  # 1, by 4
    if fit.objective > first.objective + ROUGH:
        fit = best_run(scan_mean(fit.state, _MARGIN), fit)  # 2, by 2
    for starts in _multiples_of_periods(fit.state):
        fit = best_run(starts, fit)
    return with_restarts(fit)


def _multiples_of_periods(state: State) -> Iterator[list[State]]:
    """For each unknown period, the likeliest of some multiples and fractions of it. On a grid of
    inputs, a period of 3.5 steps can draw any pattern that one of 7 can, only less smoothly."""
    parameters = state.parameters
    for name, space in (("theta", parameters.space), ("mean_theta", parameters.mean_space)):
        for slot in space.slots_of("period"):
            period = np.eye(space.size)[slot]
            theta = np.where(space.roles == "shape", space.default, getattr(parameters, name))
            moved: Iterator[dict[str, Any]] = (
                {name: space.clip(theta + np.log(k) * period)} for k in _PERIOD_MULTIPLES
            )
            found = (try_e_step(state.passes, replace(parameters, **each)) for each in moved)
            yield sorted(filter(None, found), key=lambda each: -round(each.objective, 3))


def carried(fit: Fit, passes: Passes, scan: bool) -> Fit:
    """A fit continued on a larger sample, where a `scan` may find more in the mean: 15, by 80."""
    state = settled(e_step(passes.with_outputs_of(fit.state.passes), fit.state.parameters))
    scan &= not state.parameters.mean_space.weak_prior  # which leaves it one maximum
    return best_run([best_of([state, *(scan_mean(state, 0) if scan else [])])])


def with_restarts(fit: Fit) -> Fit:
    """Section 3.2 of the paper: continue the best of some short runs from random starts."""
    passes, like = fit.state.passes, fit.state.parameters
    random, ends = passes.settings.random, []
    for _ in range(passes.settings.n_restarts):
        theta = like.space.draw(random.random(like.space.size))
        mean_theta = like.mean_space.draw(random.random((1, like.mean_space.size)))
        state = try_e_step(passes, replace(like, theta=theta, mean_theta=mean_theta))
        if state is not None:
            ends.append(em(Fit.at(state), more=_SHORT_RUN).state)
    return best_run([best_of(ends)] if ends else [], fit)


def _scan_under_a_smooth_kernel(state: State) -> list[State]:
    """Where individuals seldom overlap, their own kernel can take up detail that they share, and
    hide it from the scan."""
    space = state.parameters.space
    theta = space.draw(np.where(np.isin(space.roles, ("lengthscale", "noise")), 0.9, 0.5))
    smooth = try_e_step(state.passes, replace(state.parameters, theta=theta))
    return [] if smooth is None else scan_mean(smooth, 3 * _MARGIN)


def best_run(starts: list[State], best: Fit | None = None) -> Fit:
    """The best of a fit, and of runs from some starts that do not lie beside it."""
    for state in starts[:_MOST_RIVALS]:
        if best is None or not _is_beside(state, best.state):
            run = em(Fit.at(with_best_mean(state, ROUGH)), ROUGH)
            # Slack, so that rounding does not choose between equal maxima.
            best = run if best is None or run.objective > best.objective + 1e-3 else best
    assert best is not None
    return best


def _is_beside(state: State, summit: State) -> bool:
    a, b = state.parameters, summit.parameters
    steps = np.append(a.theta - b.theta, a.mean_theta - b.mean_theta)
    return state.objective <= summit.objective + 0.1 and bool((np.abs(steps) < SAME_PLACE).all())


def best_of(states: list[State]) -> State:
    return max(states, key=lambda state: round(state.objective, 3))
