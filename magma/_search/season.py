"""Whether the individuals share any seasons, and the mean kernel that carries them on."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from .._fit.e_step import try_e_step
from .._fit.em import Fit, em
from .._model.fitted import FittedModel
from .._model.settings import Settings
from .._passes.knots import has_few_inputs
from .._passes.passes import Passes
from .._passes.prepare import prepare
from .._passes.season import Periodogram
from .._passes.subsample import summary
from .._passes.workers import Workers
from ..kernels import EQ, Kernel, Periodic
from .forms import forms, rough_mean
from .maxima import LOOSE_TOLERANCE

_MOST_SEASONS = 2
_MULTIPLES = (1, 2, 3)  # The candidate may still be a harmonic.
_LONGEST_PERIOD = 0.55  # as a fraction of the inputs' span, for such a multiple
_MOST_ROUGH_NODES = 400
# In log-likelihood, for each season. It pays for three parameters, and for the search.
_CLEAR_GAIN = 8.0
_GAIN_OF_A_MULTIPLE = 1.0
# A period that moves by more than this fraction has become another trend.
_DRIFT = 0.1


class Trial(NamedTuple):
    """A mean kernel with some seasons, once it has been fitted."""

    log_likelihood: float
    periods: list[float]


def seasonal_mean_kernel(pilot: FittedModel, settings: Settings, workers: Workers) -> Kernel | None:
    """None, unless periodic terms make the mean clearly likelier than that of a pilot fit."""
    if len(pilot.scales.span) > 1:
        return None
    periodogram = Periodogram(pilot)
    candidate = periodogram.likely_period([])
    if candidate is None:
        return None

    panel = pilot.training_set.everyone
    assert panel is not None
    settings = replace(
        settings,
        kernel=pilot.kernel,
        noise_variance=pilot.noise,
        observation=pilot.outputs.observation,
    )
    passes = summary(prepare(panel, pilot.outputs.transform, settings, workers))
    # Knots would be too far apart for a season, so the trend is smooth where inputs are many.
    trend = rough_mean(passes) if has_few_inputs(panel, _MOST_ROUGH_NODES) else EQ()
    best = _fitted(passes, trend, [])
    if pilot.group_kernel is None:  # With groups, the pilot's likelihood does not compare.
        best = Trial(max(best.log_likelihood, pilot.log_likelihood), [])

    # Each of two seasons may gain little alone, so the search goes on after a small gain.
    trial = best
    while candidate is not None and (richer := _with_another(passes, trend, trial, candidate)):
        trial = richer
        best = max(best, trial, key=_penalised)
        if len(trial.periods) == _MOST_SEASONS:
            break
        candidate = periodogram.likely_period(trial.periods)
    return _with_seasons(trend, best.periods) if best.periods else None


def _penalised(trial: Trial) -> float:
    return trial.log_likelihood - _CLEAR_GAIN * len(trial.periods)


def _with_another(passes: Passes, trend: Kernel, known: Trial, candidate: float) -> Trial | None:
    """The likeliest trial with one more season, of the candidate period or a multiple of it."""
    best, to_beat = None, -math.inf
    for multiple in _MULTIPLES:
        start = multiple * candidate
        if multiple > 1 and start > _LONGEST_PERIOD * passes.scales.span[0]:
            break
        trial = _fitted(passes, trend, [*known.periods, start])
        if trial.log_likelihood > to_beat and abs(trial.periods[-1] / start - 1) < _DRIFT:
            best = trial
            to_beat = trial.log_likelihood + _GAIN_OF_A_MULTIPLE
    return best


def _fitted(passes: Passes, trend: Kernel, periods: list[float]) -> Trial:
    settings = replace(passes.settings, mean_kernel=_with_seasons(trend, periods))
    passes = replace(passes, settings=settings)
    state = try_e_step(passes, forms(passes)["smooth"])
    if state is None:
        return Trial(-math.inf, periods)
    state = em(Fit.at(state), LOOSE_TOLERANCE).state
    kernel = state.parameters.mean_space.kernel(state.parameters.mean_theta[0])
    return Trial(state.log_likelihood, periods_of(kernel))


def _with_seasons(trend: Kernel, periods: list[float]) -> Kernel:
    return sum((Periodic(period=period) for period in periods), trend)


def periods_of(kernel: Kernel) -> list[float]:
    """Those of a fitted kernel's periodic terms."""
    periods = [leaf.period for leaf in kernel.leaves() if isinstance(leaf, Periodic)]
    return [float(period) for period in periods if period is not None]
