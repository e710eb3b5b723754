"""A whole fit, from a panel to a fitted model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.schema import Schema
from .._errors import DataError
from .._fit.e_step import State, e_step
from .._fit.em import Fit, em
from .._fit.result import fitted_model
from .._model.fitted import FittedModel
from .._model.limits import unfactorable
from .._model.report import Report
from .._model.settings import Settings
from .._passes.workers import Workers
from .clusters import choose_clusters
from .covariance import Learning, learn_covariance
from .groups import group_start
from .population import STARTS
from .rough_mean import knots_suffice, on_all_inputs, on_knots
from .transforms import Searches, choose_transform


def train(schema: Schema, panel: Panel, settings: Settings, workers: Workers) -> FittedModel:
    state, report = converged(panel, settings, workers, {})
    if settings.learns_covariance:
        state, report = with_learned(state, report, learn_covariance(state))
    return fitted_model(schema, panel, state, report)


def converged(
    panel: Panel, settings: Settings, workers: Workers, searches: Searches
) -> tuple[State, Report]:
    """Choose the transform, the kernel and the clusters, each given those before. Then run EM."""
    with explained_failures():
        start, report = best_start(panel, settings, workers, searches)
        fit = em(start) if settings.optimize or not start.state.passes.is_settled else start
    return fit.state, with_history(report, fit)


def with_learned(state: State, report: Report, learning: Learning) -> tuple[State, Report]:
    """One more E step, if a covariance has been learned."""
    report = replace(report, covariances=learning.candidates)
    space, theta = learning.parameters.space, learning.parameters.theta
    if space is state.parameters.space:
        return state, report
    with explained_failures():
        state = e_step(state.passes, replace(state.parameters, space=space, theta=theta))
    return state, replace(report, history=[*report.history, state.log_likelihood])


def best_start(
    panel: Panel, settings: Settings, workers: Workers, searches: Searches
) -> tuple[Fit, Report]:
    """The start of the last run, on all of the panel, and a report of the choices."""
    searched = on_knots(settings, panel)
    choices = choose_transform(panel, searched, workers, searches)
    if searched is not settings and not knots_suffice(choices[0].fit):
        searched, choices = settings, choose_transform(panel, settings, workers, searches)
    everyone, candidates = choices[0]
    fit, clusters = candidates[0].fit, list[tuple[int, float, float]]()
    if settings.n_clusters != (1,):
        fit, candidates, clusters = choose_clusters(everyone, candidates)
    if not everyone.is_settled:  # The fit's own passes have the stand-ins that were fitted.
        everyone = fit.state.passes
    if panel.groups is not None:
        fit = group_start(fit, everyone, panel.groups)
        everyone = fit.state.passes
    if settings.optimize:
        fit = STARTS[settings.hyperparameters](fit, everyone)
    if searched is not settings:
        fit = on_all_inputs(em(fit), settings)
    kernels = [
        (name, round(each.state.passes.n_individuals), lag) for name, each, lag in candidates
    ]
    transforms = [(str(each.everyone.outputs.transform), each.penalised) for each in choices]
    if len(kernels) == 1 and candidates[0].name != "adaptive":  # There was nothing to choose.
        kernels = []
    return fit, Report([], fit.stop, kernels, transforms * (len(choices) > 1), clusters)


def with_history(report: Report, fit: Fit) -> Report:
    """The priors that guide the fit are known up to a constant. This one ends at the likelihood."""
    history = [value - fit.history[-1] + fit.state.log_likelihood for value in fit.history]
    return replace(report, history=history, stop=fit.stop)


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except _core.FactorError as error:
        raise unfactorable(error.args[0]) from None
    except np.linalg.LinAlgError:
        raise DataError(
            "the model's covariance cannot be factored: the noise variance is too small beside the "
            "kernels' variances, or a kernel is not a valid covariance function"
        ) from None
