"""Choosing the kernels, on ever larger samples of the individuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fit.e_step import State, e_step, try_e_step
from .._fit.em import Fit, em
from .._fit.stand_ins import settled
from .._model.parameters import Parameters
from .._numerics.linalg import solve
from .._passes.passes import Passes
from .._passes.residuals import unexplained_detail
from .._passes.subsample import cost, subsample, summary
from .cycles import shows_a_cycle
from .forms import for_few_individuals, forms, wants_trend, with_rough_mean
from .maxima import (
    LOOSE_TOLERANCE,
    best_maximum,
    best_run,
    carried,
    first_maximum,
    searched_further,
    start_for_more_rows,
    with_restarts,
)
from .scan_limits import has_few_rows

# The rows of each subsample, and the most that one individual keeps in it.
_SUBSAMPLES = ((1_200, 64), (20_000, 256), (300_000, 1024), (1_500_000, 1024))
# A form this far behind on the first subsample is dropped. After the next, only the best goes on.
_HOPELESS = 15.0
# No penalty for parameters makes up for this much, so such a form is sure to be dropped.
_FAR_BEHIND = 60.0
# Half of a form's iterations gain only its last few nats. So each first stops at this tolerance,
# and is then taken to have at most so many times that still to gain.
_ROUGH_TOLERANCE_FOR_A_ROW = 0.005
_STILL_TO_GAIN = 4
# So few individuals favour one form or another by chance, and the chosen one's intervals are then
# too narrow. So the stationary sum is kept, unless another form is ahead by this margin.
_FEW_INDIVIDUALS = 30
_MARGIN_FOR_FEW = 4.0
_RIDGE = 1e-8
# A smooth mean that chases fine detail needs hundreds of nodes. Where its form was sure to lose,
# that took nine tenths of a fit's time. So it stops after a few steps, and goes on only if
# this multiple of the detail that is left could bring it near the others.
_STEPS_BEFORE_WAITING = 3
_GENEROSITY = 2.0


class Candidate(NamedTuple):
    name: str
    fit: Fit
    lag: float = 0.0  # behind the best on its sample, in penalised log-likelihood


def choose_kernels(everyone: Passes, earlier: list[Candidate] | None = None) -> list[Candidate]:
    """The forms, best first, each as it was on the last sample that it reached. `earlier` is the
    ranking of another fit to the same individuals, which may spare this one its search."""
    if not everyone.settings.optimize:
        whole = summary(everyone)
        starts = forms(everyone)
        held = {name: Fit.at(settled(e_step(whole, start))) for name, start in starts.items()}
        return ranked(held)

    first, *later = _samples(everyone)
    fits = _from_earlier(everyone, first, earlier or [])
    if not fits:
        fits = _each_form(everyone, first, is_last=not later)
    # The forms have only been run far enough to tell which can win.
    alive = ranked(fits)
    contenders = [each.name for each in alive if each.lag < _HOPELESS + _still_to_gain(first)]
    if len(contenders) > 1 or not later:
        fits |= {name: em(fits[name], LOOSE_TOLERANCE) for name in contenders}
        alive = ranked(fits)

    dropped: list[Candidate] = []
    for passes in later:
        n_kept = 1
        if passes is later[0]:
            n_kept = sum(each.lag < _HOPELESS for each in alive)
        dropped = alive[n_kept:] + dropped
        fits = {each.name: carried(each.fit, passes) for each in alive[:n_kept]}
        alive = ranked(fits)
    return alive + dropped


def _each_form(everyone: Passes, sample: Passes, is_last: bool) -> dict[str, Fit]:
    starts = forms(everyone)
    has_few_individuals = everyone.n_individuals <= _FEW_INDIVIDUALS
    # The smooth form's search can wait until it is seen to matter, unless the others start from it.
    n_means = len({start.mean_space for start in starts.values()})
    may_wait = n_means == len(starts) > 1 and not (has_few_individuals or has_few_rows(sample))
    fits: dict[str, Fit] = {}
    for name, start in starts.items():
        if "smooth" in fits and has_few_individuals:
            start = for_few_individuals(start, fits["smooth"].state.parameters)
        if fits:
            previous = list(fits.values())[-1]
            fits[name] = _from_simpler(previous.state, start)
        elif start.space.weak_prior:
            # The prior leaves one maximum, so there is no need to search.
            fits[name] = with_restarts(best_run([e_step(sample, start)]))
        elif may_wait:
            fits[name] = first_maximum(
                sample, start, _rough_tolerance(sample), _STEPS_BEFORE_WAITING
            )
        elif is_last or len(starts) > 1:
            fits[name] = best_maximum(sample, start)
        else:
            fits[name] = start_for_more_rows(sample, start)
    if "smooth" not in fits:
        return fits

    to_reach = max(fit.objective for fit in fits.values()) - _FAR_BEHIND - _still_to_gain(sample)
    smooth = fits["smooth"]
    if may_wait and (smooth.objective > to_reach or _with_any_mean(smooth.state) > to_reach):
        smooth = searched_further(em(smooth, LOOSE_TOLERANCE), scan=True)
    if smooth.objective > to_reach and _may_turn_back(everyone, smooth):
        smooth = _from_simpler(smooth.state, with_rough_mean(everyone, smooth.state.parameters))
    return fits | {"smooth": smooth}


def _with_any_mean(state: State) -> float:
    """A generous estimate of the objective under the best mean. If that explains a fraction of the
    rows' squares, θ can follow it, for a gain of −½ log(1 − fraction) in each row."""
    n_rows = state.passes.n_rows
    detail = unexplained_detail(state.passes, state.parameters, state.mean_alone).max()
    fraction = _GENEROSITY * 2 * detail / n_rows
    if fraction >= 1:
        return math.inf
    return state.objective - n_rows / 2 * math.log1p(-fraction)


def _from_earlier(everyone: Passes, sample: Passes, earlier: list[Candidate]) -> dict[str, Fit]:
    """The adaptive form alone, if it was far ahead. It contains the others, nearly, and θ has no
    units, so it carries over to another transform. This takes a fifth off an `AutoMagma`'s time."""
    is_clear = len(earlier) > 0 and all(each.lag > _FAR_BEHIND for each in earlier[1:])
    if not is_clear or earlier[0].name != "adaptive" or everyone.n_individuals <= _FEW_INDIVIDUALS:
        return {}
    found = earlier[0].fit.state.parameters
    start = forms(everyone, ("adaptive",))["adaptive"]
    start = replace(start, theta=start.space.clip(found.theta))
    if start.mean_space.given == found.mean_space.given:
        start = replace(start, mean_theta=start.mean_space.clip(found.mean_theta))
    state = try_e_step(sample, start)
    return {} if state is None else {"adaptive": best_run([state], tol=_rough_tolerance(sample))}


def _still_to_gain(passes: Passes) -> float:
    return _STILL_TO_GAIN * _rough_tolerance(passes)


def _rough_tolerance(passes: Passes) -> float:
    return max(_ROUGH_TOLERANCE_FOR_A_ROW * passes.n_rows, LOOSE_TOLERANCE)


def _may_turn_back(everyone: Passes, smooth: Fit) -> bool:
    """Whether its mean was left to our choice, and returns to a level beyond the data although they
    show no cycle."""
    if everyone.settings.mean_kernel or not wants_trend(everyone):
        return False
    return not shows_a_cycle(smooth.state)


def _from_simpler(simpler: State, start: Parameters) -> Fit:
    """One run, from what a simpler form has found."""
    passes = simpler.passes
    state = try_e_step(passes, _inherited(simpler.parameters, start)) or e_step(passes, start)
    return with_restarts(em(Fit.at(state), _rough_tolerance(passes)))


def _inherited(found: Parameters, start: Parameters) -> Parameters:
    """A start, with the values found for the parameters that the two forms share."""
    theta = start.theta
    # A smooth kernel's noise holds all that the rough term is for, so it is a poor start.
    if start.space is found.space or found.space.weak_prior:
        theta = start.space.inherited(found.space, found.theta)
    mean_theta = start.mean_space.inherited(found.mean_space, found.mean_theta[0])[None]
    return replace(start, theta=theta, mean_theta=mean_theta)


def _samples(everyone: Passes) -> list[Passes]:
    """Each is about sixteen times the last, and the last is all the data."""
    whole = summary(everyone)
    n_skipped = everyone.outputs.observation.tuning.skipped_subsamples
    found: list[Passes] = []
    for n_rows, longest in _SUBSAMPLES[n_skipped:]:
        # A subsample must be this many times cheaper than all the data.
        saving = 4 if found else 2
        if everyone.longest_dense < math.inf:
            # The Kalman solver is linear in the rows, so long series cost no more than many.
            longest = max(longest, n_rows // len(everyone))
        if everyone.n_rows > saving * n_rows or everyone.longest > 2 * longest:
            part = subsample(everyone, n_rows, longest)
            if cost(part) > cost(whole) / saving:
                break
            found.append(part)
    return [*found, whole]


def ranked(fits: dict[str, Fit]) -> list[Candidate]:
    """Fits to one sample, best first."""
    if len(fits) == 1:
        return [Candidate(name, fit) for name, fit in fits.items()]
    scores = {name: _score(name, fit) for name, fit in fits.items()}
    best = max(scores.values())
    candidates = [Candidate(name, fit, best - scores[name]) for name, fit in fits.items()]
    return sorted(candidates, key=lambda each: round(each.lag, 3))


def _score(name: str, fit: Fit) -> float:
    passes = fit.state.passes
    has_few_individuals = passes.n_individuals <= _FEW_INDIVIDUALS
    # A few groups may each need levels of their own, which the smooth form does not have.
    has_few_groups = passes.outputs.contrasts is not None
    score = penalised(fit)
    if name == "stationary sum" and (has_few_individuals or has_few_groups):
        score += _MARGIN_FOR_FEW
    return score


def penalised(fit: Fit, n_more: int = 0) -> float:
    """The log-likelihood, less the Bayesian information criterion's penalty, or Akaike's if that is
    more, on the effective number of parameters: those that the data decide, and not their prior."""
    parameters = fit.state.parameters
    spaces = [parameters.space] + [parameters.mean_space] * len(parameters.mean_theta)
    n_effective = float(n_more + sum(space.size for space in spaces))
    first = 0
    for space in spaces:
        block = slice(first, first + space.size)
        first += space.size
        if space.prior is not None and fit.step is not None:
            prior_mean, prior_precision = space.prior
            region = fit.step.region
            pull = prior_precision.dot(prior_mean - region.x[0, block])
            # The ridge is for a parameter that neither the data nor the prior inform.
            correction = np.diag(_RIDGE - space.excess_curvature(pull))
            information = region.curvature[0, block, block] + correction
            n_effective -= float(solve(information, prior_precision).trace())
    penalty_each = max(math.log(fit.state.passes.n_individuals) / 2, 1.0)
    return fit.state.log_likelihood - n_effective * penalty_each
