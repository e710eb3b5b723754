"""A rough mean kernel on many distinct inputs needs a node for each, and every E step is then
cubic in them. So the search runs on a few knots, and only the last iterations pay for them all."""

from __future__ import annotations

from dataclasses import replace

from .._data.panel import Panel
from .._fit.e_step import e_step
from .._fit.em import Fit
from .._model.limits import scales_linearly
from .._model.parameter_space import ParameterSpace
from .._model.settings import Settings
from .._passes.knots import has_few_inputs
from .._passes.residuals import unexplained_detail
from ..kernels import Interpolated

_CHEAP_NODES = 256
_OCTAVE_OF_KNOTS = 7
# Iterations on knots are cheap, so they go on until the exact ones have nothing left to gain.
_TIGHTER = 0.1


def on_knots(settings: Settings, panel: Panel) -> Settings:
    """The settings to search with. The kernels that are state-space models are the rough ones."""
    kernel = settings.mean_kernel
    if kernel is None or not settings.optimize or not scales_linearly(kernel, panel):
        return settings
    if has_few_inputs(panel, _CHEAP_NODES):
        return settings
    return replace(settings, mean_kernel=Interpolated(kernel), tol=_TIGHTER * settings.tol)


def knots_suffice(fit: Fit) -> bool:
    """Whether the individuals share no detail between the knots, which the search would miss."""
    state = fit.state
    detail = unexplained_detail(state.passes, state.parameters, state.mean_alone)
    return not detail[_OCTAVE_OF_KNOTS + 1 :].any()


def on_all_inputs(fit: Fit, settings: Settings) -> Fit:
    """A fit on knots, as the start of one with the mean kernel that was asked for."""
    passes = replace(fit.state.passes, settings=settings)
    parameters = fit.state.parameters
    coarse = parameters.mean_space
    exact = ParameterSpace(
        coarse.compiled.kernel, coarse.scales, coarse.variance, group_prior=coarse.group_prior
    )
    return Fit.at(e_step(passes, replace(parameters, mean_space=exact)))
