"""Choosing the kernels, on ever larger samples of the individuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fit.e_step import State, e_step, try_e_step
from .._fit.em import Fit
from .._fit.stand_ins import settled
from .._model.parameters import Parameters
from .._passes.passes import Passes
from .._passes.subsample import cost, subsample, summary
from .forms import for_few_individuals, forms
from .maxima import best_maximum, best_run, carried, with_restarts

# The rows of each subsample, and the most that one individual keeps in it.
_SUBSAMPLES = ((1_200, 64), (20_000, 256), (300_000, 1024), (1_500_000, 1024))
# A form this far behind on the first subsample is dropped. After the next, only the best goes on.
_HOPELESS = 15.0
# So few individuals favour one form or another by chance, and the chosen one's intervals are then
# too narrow. So the stationary sum is kept, unless another form is ahead by this margin.
_FEW_INDIVIDUALS = 30
_MARGIN_FOR_FEW = 4.0


class Candidate(NamedTuple):
    name: str
    fit: Fit
    lag: float = 0.0  # behind the best on its sample, in penalised log-likelihood


def choose_kernels(everyone: Passes) -> list[Candidate]:
    """The forms, best first, each as it was on the last sample that it reached."""
    starts = forms(everyone)
    if not everyone.settings.optimize:
        whole = summary(everyone)
        return ranked(
            {name: Fit.at(settled(e_step(whole, start))) for name, start in starts.items()}
        )
    first, *later = _samples(everyone)
    fits: dict[str, Fit] = {}
    for name, start in starts.items():
        if "smooth" in fits and everyone.n_individuals <= _FEW_INDIVIDUALS:
            start = for_few_individuals(start, fits["smooth"].state.parameters)
        if fits:
            fits[name] = _from_simpler([*fits.values()][-1].state, start)
        elif start.space.weak_prior:  # which leaves it one maximum
            fits[name] = with_restarts(best_run([e_step(first, start)]))
        else:
            # A later sample is scanned anyway, but forms are compared on this one.
            fits[name] = best_maximum(first, start, scan=not later or len(starts) > 1)
    alive, dropped = ranked(fits), list[Candidate]()
    for passes in later:
        n_kept = sum(each.lag < _HOPELESS for each in alive) if passes is later[0] else 1
        alive, dropped = alive[:n_kept], alive[n_kept:] + dropped
        alive = ranked({name: carried(fit, passes, passes is later[-1]) for name, fit, _ in alive})
    return alive + dropped


def _from_simpler(simpler: State, start: Parameters) -> Fit:
    """One run, from the values that a simpler form has found for the parameters that they share."""
    passes, found = simpler.passes, simpler.parameters
    theta = start.space.inherited(found.space, found.theta)
    if start.space is not found.space and not found.space.weak_prior:
        theta = start.theta  # a smooth kernel's noise holds all that the rough term is for
    mean_theta = start.mean_space.inherited(found.mean_space, found.mean_theta[0])[None]
    state = try_e_step(passes, replace(start, theta=theta, mean_theta=mean_theta))
    return with_restarts(best_run([state or e_step(passes, start)]))


def _samples(everyone: Passes) -> list[Passes]:
    """Each is about sixteen times the last, and the last is all the data."""
    whole, found = summary(everyone), list[Passes]()
    for n_rows, longest in _SUBSAMPLES[everyone.outputs.observation.tuning.skipped_subsamples :]:
        saving = 4 if found else 2
        if everyone.longest_dense < math.inf:  # length is then no dearer than number
            longest = max(longest, n_rows // len(everyone))
        if everyone.n_rows > saving * n_rows or everyone.longest > 2 * longest:
            part = subsample(everyone, n_rows, longest)
            if cost(part) > cost(whole) / saving:
                break
            found.append(part)
    return [*found, whole]


def ranked(fits: dict[str, Fit]) -> list[Candidate]:
    """Of fits to one sample."""
    scores = [_score(name, fit) if len(fits) > 1 else 0.0 for name, fit in fits.items()]
    found = [
        Candidate(*item, max(scores) - score)
        for item, score in zip(fits.items(), scores, strict=True)
    ]
    return sorted(found, key=lambda each: round(each.lag, 3))


def _score(name: str, fit: Fit) -> float:
    passes = fit.state.passes
    # A few groups may each need a level of their own, which the smooth form does not have.
    is_delicate = passes.n_individuals <= _FEW_INDIVIDUALS or passes.outputs.contrasts is not None
    is_favoured = name == "stationary sum" and is_delicate
    return penalised(fit) + is_favoured * _MARGIN_FOR_FEW


def penalised(fit: Fit, n_more: int = 0) -> float:
    """The log-likelihood, less the Bayesian information criterion's penalty, or Akaike's if that is
    more, on the effective number of parameters: those that the data decide, and not their prior."""
    parameters = fit.state.parameters
    spaces = [parameters.space] + [parameters.mean_space] * len(parameters.mean_theta)
    count, first = float(n_more + sum(space.size for space in spaces)), 0
    for space in spaces:
        block, first = slice(first, first + space.size), first + space.size
        if space.prior is not None and fit.step is not None:
            curvature = fit.step.region.curvature[0, block, block]
            count -= float(np.trace(np.linalg.pinv(curvature, hermitian=True) @ space.prior[1]))
    return fit.state.log_likelihood - count * max(math.log(fit.state.passes.n_individuals) / 2, 1.0)
