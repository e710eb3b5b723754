"""Choosing the transform of the outputs, by their penalised likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
from .._effects import KINDS
from .._errors import DataError
from .._fit.e_step import try_e_step
from .._fit.em import Fit, em
from .._model.bounds import Clipped
from .._model.settings import Settings
from .._model.transforms import BoxCox, Log, Transform
from .._observations.gaussian import require_domain
from .._passes.bounds import scale_within
from .._passes.passes import Passes
from .._passes.powers import bounded, typical_size
from .._passes.prepare import prepare
from .._passes.subsample import summary
from .._passes.workers import Workers
from .forms import forms, with_rough_mean
from .kernels import Candidate, choose_kernels, penalised

_POWERS = (0.0, 2.0)  # a negative one would give forecasts no finite mean
_POWER_TOLERANCE = 0.01


class Choice(NamedTuple):
    """The kernels, ranked, under one transform."""

    everyone: Passes
    candidates: list[Candidate]

    @property
    def fit(self) -> Fit:
        return self.candidates[0].fit

    @property
    def penalised(self) -> float:
        return penalised(self.fit, self.everyone.outputs.transform.power not in (0, 1))


#: What fits to one panel have found, which others with the same kernels need not search for again.
Searches = dict[tuple[object, ...], Choice]


def choose_transform(
    panel: Panel, settings: Settings, workers: Workers, searches: Searches
) -> list[Choice]:
    """The choice under each transform that was tried, best first."""

    def under(transform: Transform, tolerant: bool = True) -> Choice:
        """`tolerant` of later outputs that are not positive."""
        # Heavy tails would have no mean, if the way back grew faster than a line.
        is_capped = isinstance(settings.transform, float) or _has_heavy_tails(settings)
        if not transform.is_identity and (tolerant or is_capped):
            transform = bounded(transform, panel, tolerant, is_capped)
        return searched(transform)

    def searched(transform: Transform) -> Choice:
        if settings.bounds is not None:
            transform = Clipped(transform, settings.bounds)
        key = (panel, transform, settings.mean_kernel, settings.observation)
        if key not in searches:
            everyone = prepare(panel, transform, settings, workers)
            searches[key] = Choice(everyone, choose_kernels(everyone, _guide(searches, settings)))
        return searches[key]

    if settings.bounds is not None and settings.transform is None:
        return [searched(scale_within(panel, *settings.bounds))]
    wanted, ours = settings.transform, settings.transform == "auto"
    if isinstance(wanted, float):
        return [under(BoxCox(wanted, typical_size(panel)) if wanted else Log())]
    if wanted not in ("boxcox", "auto"):
        return [under(Log() if wanted == "log" else Transform(), tolerant=False)]
    tried = [under(Transform())] if ours else []
    try:
        require_domain(panel, BoxCox(1.0, 1.0))
        logged = under(Log(), ours)
    except DataError:
        if ours:
            return tried
        raise
    moments = logged.everyone.outputs.moments
    if moments.squares <= 1e-24 * moments.count:  # constant outputs can teach no transform
        return tried or [logged]
    best = _best_power(panel, logged)
    powered = [] if best is None else [under(best, ours)]
    if not tried:
        return powered or [logged]
    return sorted([*tried, logged, *powered], key=lambda choice: -round(choice.penalised, 3))


def _guide(searches: Searches, settings: Settings) -> list[Candidate] | None:
    """The latest ranking of the kernels for this kind of output. Transforms that are to be compared
    each get a search of their own."""
    if settings.transform in ("auto", "boxcox"):
        return None
    alike = [each for key, each in searches.items() if key[-1] == settings.observation]
    return alike[-1].candidates if alike else None


def _has_heavy_tails(settings: Settings) -> bool:
    return settings.observation.has_heavy_tails or KINDS[settings.hyperparameters].has_heavy_tails


def _best_power(panel: Panel, logged: Choice) -> BoxCox | None:
    """Maximise the profile likelihood of the power, each fit starting from the nearest one. None
    stands for the logarithm."""
    from scipy.optimize import minimize_scalar

    settings, workers = logged.everyone.settings, logged.everyone.workers
    at_zero = em(logged.fit)
    starts = {0.0: at_zero.state.parameters}
    unit = typical_size(panel)

    def loss(power: float) -> float:
        passes = summary(prepare(panel, BoxCox(power, unit), settings, workers))
        nearest = starts[min(starts, key=lambda known: abs(known - power))]
        start = forms(passes)[logged.candidates[0].name]
        if nearest.mean_space.weak_prior and not start.mean_space.weak_prior:
            start = with_rough_mean(passes, start)  # The search gave the smooth form this mean.
        space = start.space.with_weak_prior(nearest.space.weak_prior)
        state = try_e_step(
            passes, replace(start, space=space, theta=nearest.theta, mean_theta=nearest.mean_theta)
        )
        if state is None:
            return np.finfo(float).max
        fit = em(Fit.at(state))
        starts[power] = fit.state.parameters
        return -fit.objective

    if -loss(2 * _POWER_TOLERANCE) <= at_zero.objective:
        return None
    found = minimize_scalar(loss, bounds=_POWERS, options={"xatol": _POWER_TOLERANCE})
    return BoxCox(float(found.x), unit)
