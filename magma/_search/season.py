"""Whether the individuals share a season, and the mean kernel that carries it on."""

from __future__ import annotations

from dataclasses import replace

from .._fit.e_step import State, try_e_step
from .._fit.em import Fit, em
from .._model.fitted import FittedModel
from .._model.settings import Settings
from .._passes.knots import has_few_inputs
from .._passes.prepare import prepare
from .._passes.season import likely_period
from .._passes.subsample import summary
from .._passes.workers import Workers
from ..kernels import EQ, Kernel, Matern12, Matern52, Periodic
from .forms import forms
from .maxima import ROUGH

_MULTIPLES = (1, 2, 3)  # the strongest peak may be a harmonic
_MOST_ROUGH_NODES = 400
# In log-likelihood: it pays for three parameters, and for having searched among periods.
_CLEAR_GAIN = 8.0
_DRIFT = 0.1


def seasonal_mean_kernel(plain: FittedModel, settings: Settings, workers: Workers) -> Kernel | None:
    """None, unless a periodic term makes the mean clearly likelier than the plain fit's."""
    panel, scales = plain.training_set.everyone, plain.scales
    assert panel is not None
    period = likely_period(panel, scales, plain.noise_variance) if len(scales.span) == 1 else None
    if period is None:
        return None
    settings = replace(settings, kernel=plain.kernel, noise_variance=plain.noise_variance)
    baseline = [] if plain.group_kernel else [plain]  # these trials have no groups
    passes = summary(prepare(panel, plain.outputs.transform, settings, workers))
    # Knots would be too far apart for the season, so the trend is smooth where inputs are many.
    trend = Matern52() + Matern12() if has_few_inputs(panel, _MOST_ROUGH_NODES) else EQ()

    def fitted(mean_kernel: Kernel) -> State | None:
        trial = replace(passes, settings=replace(settings, mean_kernel=mean_kernel))
        state = try_e_step(trial, forms(trial)["smooth"])
        return state and em(Fit.at(state), ROUGH).state

    best, to_beat = (
        None,
        max(each.log_likelihood for each in (*baseline, fitted(trend) or plain)) + _CLEAR_GAIN,
    )
    for start in (k * period for k in _MULTIPLES if k == 1 or k * period < 0.55 * scales.span[0]):
        end = fitted(trend + Periodic(period=start))
        if end is not None and end.log_likelihood > to_beat:
            found = end.parameters.mean_space.table(end.parameters.mean_theta)["periodic.period"][0]
            if abs(found / start - 1) < _DRIFT:  # else it has become another trend
                best, to_beat = trend + Periodic(period=float(found)), end.log_likelihood + 1
    return best
