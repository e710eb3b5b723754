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
from .._data.ragged import Floats
from .._fit.e_step import State, e_step, try_e_step
from .._fit.em import Fit, em
from .._fit.m_step import m_step
from .._fit.mean_parameters import with_best_mean
from .._fit.stand_ins import settled
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .kernel_starts import SAME_PLACE, KernelStarts, kernel_starts
from .mean_scan import Peak, at_peak, peaks_of_scan, ready_to_scan, scan_mean
from .scan_limits import CLEAR_CHANGE, has_few_rows

#: Runs that are only compared, or only a start for the next sample, stop at this tolerance.
LOOSE_TOLERANCE = 0.5
# A maximum in θ or in θ0, with the other held, may yet gain this much once both move.
_MARGIN = 3.0
# If only the best of such rival maxima is followed, 8 benchmark fits end lower.
_MOST_RIVALS = 3
_PERIOD_MULTIPLES = (1 / 3, 1 / 2, 2, 3, 4, 5)
_SHORT_RUN = 5


def best_maximum(passes: Passes, start: Parameters) -> Fit:
    """Search in θ, and then in θ0, to a loose tolerance."""
    if has_few_rows(passes):  # θ and θ0 then trade off too much to scan before a run.
        return searched_further(first_maximum(passes, start), scan=True)
    return _scanned_first(_starts_in_theta(passes, start).states)


def start_for_more_rows(passes: Passes, start: Parameters) -> Fit:
    """The search in θ, on a sample whose fit is compared with no other."""
    starts, secants = _starts_in_theta(passes, start)
    if len(starts) > 1:
        return _scanned_first(starts)
    # EM would gain less here than the sample's own error loses.
    return searched_further(Fit.at(starts[0], secants), scan=False)


def _scanned_first(starts: list[State]) -> Fit:
    """Runs from the peaks in θ0 at each start. Without a scan, EM would creep to them along a
    curved ridge, and the real panels' fits would take a twentieth longer."""
    fit = None
    for state in starts:
        fit = best_run(scan_mean(state, _MARGIN) or [state], fit)
    assert fit is not None
    has_moved = fit.objective > fit.history[0] + _MARGIN  # A scan may now see other peaks.
    return searched_further(fit, scan=has_moved)


def first_maximum(
    passes: Passes, start: Parameters, tol: float = LOOSE_TOLERANCE, more: int | None = None
) -> Fit:
    """The search in θ. Its runs may be cut short."""
    return best_run(_starts_in_theta(passes, start).states, tol=tol, more=more)


def _starts_in_theta(passes: Passes, start: Parameters) -> KernelStarts:
    """Under a mean that is coarsely chosen."""
    default = replace(start, theta=start.space.default, mean_theta=start.mean_space.default[None])
    state = settled(ready_to_scan(passes, start) or e_step(passes, default))

    # Without this step, 12 benchmark fits end lower, by up to 85 in log-likelihood.
    state = best_of([state, *scan_mean(state, 0, coarse=True)])

    # Without these further starts, 22 fits end lower, by up to 914.
    return kernel_starts(state, 3 * _MARGIN, _MOST_RIVALS)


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
    secants = fit.secants_for(passes)
    peak = _peak_to_try(state)
    if peak is not None:
        may_step = peak.pooled is None and passes.settings.max_iter > 1
        if may_step and (stepped := _stepped_to(peak, state, secants)):
            return em(stepped, LOOSE_TOLERANCE)
        state = best_of([state, at_peak(state, peak) or state])
    start = with_best_mean(state, LOOSE_TOLERANCE)
    return em(Fit.at(start, secants), LOOSE_TOLERANCE)


def _peak_to_try(state: State) -> Peak | None:
    """The best peak of a scan over θ0, unless EM would reach it anyway. Without this scan, 15
    benchmark fits end lower, by 80 in log-likelihood."""
    space = state.parameters.mean_space
    # A weak prior leaves θ0 one maximum, so there is then nothing to scan for.
    peaks = [] if space.weak_prior else peaks_of_scan(state, 0)
    if not peaks:
        return None
    peak = peaks[0]
    slots = space.slots_of("lengthscale")
    is_near = distance(peak.mean_theta[slots], state.parameters.mean_theta[0, slots]) < SAME_PLACE
    rise = peak.value - sum(posterior.log_likelihood for posterior in state.posteriors)
    # EM climbs to such a peak without a pass of its own.
    is_the_present_one = is_near and rise < CLEAR_CHANGE
    return None if is_the_present_one and peak.pooled is None else peak


def _stepped_to(peak: Peak, state: State, secants: Floats | None) -> Fit | None:
    """One iteration, in which θ0 jumps to a peak. That needs a costly pass of its own, so θ takes
    its step in the same one. None if the objective does not rise."""
    step = m_step(state, None, secants)
    proposal, _ = next(step.proposals(LOOSE_TOLERANCE))
    trial = step.attempt(proposal.with_mean_theta(peak.mean_theta[None]), LOOSE_TOLERANCE)
    if trial is None or not step.is_raised_by(trial):
        return None
    return Fit(trial, (state.objective, trial.objective), step=step)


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
