"""From a user's panel to the one that the passes see: shifted inputs, and Gaussian residuals."""

from __future__ import annotations

from dataclasses import replace

from .._data.panel import Panel
from .._data.ragged import Floats, stable_order
from .._errors import DataError
from .._model.fitted import FittedModel
from .._model.limits import check_lengths
from .._model.observation import Observation
from .._model.outputs import Outputs, PriorMean
from .._model.scales import InputScales, Moments
from .._model.settings import Settings
from .._model.transforms import Transform
from ..kernels import Interpolated
from .contrasts import learn_contrasts, with_contrasts
from .input_scales import input_scales
from .passes import Passes
from .subsample import label_inputs
from .sweeps import Sweeps
from .workers import Workers

_SMALLEST_VARIANCE = 1e-100


def prepare(panel: Panel, transform: Transform, settings: Settings, workers: Workers) -> Passes:
    """The passes over everyone, on the scales that their own rows give."""
    check_lengths(panel, settings.kernel)
    mean_kernel = settings.mean_kernel
    if isinstance(mean_kernel, Interpolated):
        mean_kernel = mean_kernel.kernel
    # A kernel that runs in NumPy may depend on where the inputs' zero lies.
    runs_in_numpy = any(each and each._runs_in_numpy for each in (settings.kernel, mean_kernel))
    scales = input_scales(panel, may_shift=not runs_in_numpy)
    observation = settings.observation.suited_to(panel)
    outputs = learn_outputs(panel, transform, settings.prior_mean, observation)
    if panel.groups is not None:
        outputs = replace(outputs, contrasts=learn_contrasts(panel, outputs, settings))
    return passes_over(panel, scales, outputs, settings, workers)


def passes_over(
    panel: Panel, scales: InputScales, outputs: Outputs, settings: Settings, workers: Workers
) -> Passes:
    """By length, with equal inputs as neighbours to share a factor, and as yet without groups."""
    order = stable_order(label_inputs(panel))
    order = order[stable_order(panel.counts[order])]
    prepared = _prepared(panel, scales, outputs).changed(groups=None).select(order)
    sweeps = Sweeps.before_any(outputs.observation)
    return Passes(
        prepared, scales, outputs, settings, workers, sweeps, log_jacobian(panel, outputs)
    )


def prepare_for(model: FittedModel, panel: Panel) -> Panel:
    """Other individuals, in a fitted model's terms."""
    return _prepared(panel, model.scales, model.outputs)


def prepare_inputs(panel: Panel, scales: InputScales, outputs: Outputs) -> Panel:
    """With its inputs shifted, its covariates centred, and the columns of any contrasts."""
    if panel.covariates is not None and outputs.covariate_centres:
        panel = panel.changed(covariates=panel.covariates - outputs.covariate_centres)
    if outputs.contrasts is not None and (len(panel.x) or panel.covariates is not None):
        panel = with_contrasts(panel, outputs.contrasts)
    return panel.changed(x=scales.shifted(panel.x))


def _prepared(panel: Panel, scales: InputScales, outputs: Outputs) -> Panel:
    m0 = outputs.m0(panel.x)
    panel = outputs.observation.stand_ins(panel, outputs.transform, m0, outputs.mean_square)
    return prepare_inputs(panel, scales, outputs)


def known_part(panel: Panel, outputs: Outputs) -> Floats | float:
    """What is known of each row's curve beforehand: m0, and any offset such as a log exposure."""
    return outputs.m0(panel.x) + outputs.observation.offsets(panel)


def learn_outputs(
    panel: Panel, transform: Transform, prior_mean: PriorMean, observation: Observation
) -> Outputs:
    transform = observation.transform(transform)
    # With no rows the centre is zero, so m0 is the prior mean if one is given, and otherwise zero.
    outputs = Outputs(observation, transform, prior_mean, Moments(0, 0.0, 0.0))
    moments = observation.moments(panel, transform, outputs.m0(panel.x))
    if moments.variance < _SMALLEST_VARIANCE:
        raise DataError("the outputs vary by less than 1e-50: give them in a smaller unit")
    outputs = replace(outputs, moments=moments)
    if panel.covariates is None:
        return outputs
    centres = tuple(panel.covariates.mean(axis=0).tolist()) if prior_mean is None else ()
    sizes = tuple(panel.covariates.std(axis=0).tolist())
    return replace(outputs, covariate_sizes=sizes, covariate_centres=centres)


def with_more_rows(outputs: Outputs, panel: Panel) -> Outputs:
    given_mean = 0.0 if outputs.prior_mean is None else outputs.m0(panel.x)
    observation = outputs.observation
    moments = observation.moments_with(outputs.moments, panel, outputs.transform, given_mean)
    return replace(outputs, moments=moments)


def log_jacobian(panel: Panel, outputs: Outputs) -> float:
    return outputs.observation.log_jacobian(panel, outputs.transform)
