"""From a user's panel to the one that the passes see: shifted inputs, and residuals."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._data.ids import show
from .._data.panel import Panel
from .._data.ragged import Floats, stable_order
from .._errors import DataError
from .._model.fitted import FittedModel
from .._model.likelihoods import Likelihood
from .._model.limits import check_lengths
from .._model.outputs import Outputs, PriorMean
from .._model.scales import InputScales, Moments
from .._model.settings import Settings
from .._model.transforms import Bounded, Transform
from ..kernels import Interpolated
from .contrasts import learn_contrasts, with_contrasts
from .passes import Passes
from .sites import with_sites, working_outputs
from .subsample import label_inputs
from .workers import Workers

_ROWS_FOR_SPACING = 20_000
# An input is a stray if it is among this outermost share, and this many spans from the others.
_STRAY_SHARE, _STRAY_DISTANCE = 0.02, 10.0
_HEADROOM = 2.0
_SMALLEST_VARIANCE = 1e-100
# On the scale of a link, which has no units, these set the starts and the weak priors.
_BINARY_VARIANCE, _LEAST_VARIANCE_OF_LOGS = 8.0, 0.5


def prepare(panel: Panel, transform: Transform, settings: Settings, workers: Workers) -> Passes:
    """The passes over everyone, on the scales that their own rows give."""
    check_lengths(panel, settings.kernel)
    # A kernel that runs in NumPy may depend on where the inputs' zero lies.
    mean = settings.mean_kernel
    kernels = (settings.kernel, mean.kernel if isinstance(mean, Interpolated) else mean)
    scales = _input_scales(panel, not any(k is not None and k._runs_in_numpy for k in kernels))
    outputs = learn_outputs(panel, transform, settings.prior_mean, settings.likelihood)
    if panel.groups is not None:
        outputs = replace(outputs, contrasts=learn_contrasts(panel, settings))
    return passes_over(panel, scales, outputs, settings, workers)


def passes_over(
    panel: Panel, scales: InputScales, outputs: Outputs, settings: Settings, workers: Workers
) -> Passes:
    """By length, with equal inputs as neighbours to share a factor, and as yet without groups."""
    order = stable_order(label_inputs(panel))
    order = order[stable_order(panel.counts[order])]
    prepared = _prepared(panel, scales, outputs).changed(groups=None).select(order)
    return Passes(prepared, scales, outputs, settings, workers, log_jacobian(panel, outputs))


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
    if not outputs.likelihood.is_discrete:
        require_domain(panel, outputs.transform)
    if outputs.likelihood.has_sites:
        return prepare_inputs(with_sites(panel, outputs), scales, outputs)
    residuals = outputs.transform.forward(panel.y) - outputs.m0(panel.x)
    return prepare_inputs(panel, scales, outputs).changed(y=residuals)


def learn_outputs(
    panel: Panel, transform: Transform, prior_mean: PriorMean, likelihood: Likelihood
) -> Outputs:
    if likelihood.is_discrete:
        transform, z = likelihood.link, working_outputs(panel, likelihood)
    else:
        require_domain(panel, transform)
        z = transform.forward(panel.y)
    outputs = Outputs(transform, prior_mean, Moments(0, 0.0, 0.0), likelihood=likelihood)
    z = z if prior_mean is None else z - outputs.m0(panel.x)
    if likelihood.name == "student":  # no outlier may set the scale
        low, high = np.quantile(z, [0.05, 0.95])
        z = z if low == high else np.clip(z, 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
    moments = Moments.of(z)
    if likelihood.is_discrete:
        least = _BINARY_VARIANCE if likelihood.name == "bernoulli" else _LEAST_VARIANCE_OF_LOGS
        moments = replace(moments, squares=max(moments.squares, least * len(z)))
    if moments.variance < _SMALLEST_VARIANCE:
        raise DataError("the outputs vary by less than 1e-50: give them in a smaller unit")
    outputs = replace(outputs, moments=moments)
    if panel.covariates is None:
        return outputs
    centres = tuple(panel.covariates.mean(axis=0).tolist()) if prior_mean is None else ()
    sizes = tuple(panel.covariates.std(axis=0).tolist())
    return replace(outputs, covariate_sizes=sizes, covariate_centres=centres)


def with_more_rows(outputs: Outputs, panel: Panel) -> Outputs:
    """Sites are stored about the centre that they were fitted with, so with them it stays."""
    moments, n = outputs.moments, len(panel.y)
    if outputs.likelihood.has_sites:
        return replace(outputs, moments=moments + Moments(n, moments.mean, n * moments.variance))
    more = learn_outputs(
        panel.changed(covariates=None), outputs.transform, outputs.prior_mean, outputs.likelihood
    )
    return replace(outputs, moments=moments + more.moments)


def log_jacobian(panel: Panel, outputs: Outputs) -> float:
    """A censored row has a probability, which no transform changes."""
    if outputs.transform.is_identity or outputs.likelihood.is_discrete:
        return 0.0
    exact = panel.y if panel.qualifiers is None else panel.y[panel.qualifiers == 0]
    return float(outputs.transform.log_slope(exact).sum())


def typical_size(panel: Panel) -> float:
    """The geometric mean of the positive outputs."""
    return float(np.exp(np.log(_positive_outputs(panel)).mean()))


def _positive_outputs(panel: Panel) -> Floats:
    if panel.y.max() <= 0:
        raise DataError("a power of the outputs needs some that are positive, but none is")
    return panel.y[panel.y > 0]


def bounded(transform: Transform, panel: Panel, below: bool, above: bool) -> Bounded:
    """The transform, going on in straight lines some way below or above these outputs. With zeros
    among them, the lower line starts among the small positive ones, so that zero is no outlier."""
    floor, ceiling = 0.0, _HEADROOM * float(panel.y.max()) if above else math.inf
    if below:
        floor = float(panel.y.min()) / _HEADROOM
        floor = floor if floor > 0 else float(np.quantile(_positive_outputs(panel), 0.1))
    return Bounded(transform, floor, ceiling)


def require_domain(panel: Panel, transform: Transform) -> None:
    if transform.needs_positive and panel.y.min(initial=1) <= 0:
        row = int((panel.y <= 0).argmax())
        owner = panel.id_of(int(np.searchsorted(panel.starts, row, side="right")) - 1)
        raise DataError(
            f"transform={transform.name!r} needs positive outputs, but "
            f"{(panel.y <= 0).sum()} are not: individual {show(owner)} has {panel.y[row]}"
        )


def _input_scales(panel: Panel, may_shift: bool) -> InputScales:
    low = np.array([column.min() for column in panel.x.T])
    high = np.array([column.max() for column in panel.x.T])
    start, end = np.array(
        [_without_strays(*each) for each in zip(panel.x.T, low, high, strict=True)]
    ).T
    span = np.where(end > start, end - start, 1.0)
    head = panel.x[:_ROWS_FOR_SPACING]
    within = np.ones(len(head), dtype=bool)
    within[panel.starts[: np.searchsorted(panel.starts, len(head))]] = False
    gap, finest = span / 8, span.copy()
    for dim, column in enumerate(head.T):
        steps = np.abs(np.diff(column))[within[1:]]
        if steps.any():
            gap[dim] = np.median(steps[steps > 0])
        steps = np.diff(np.sort(column))
        finest[dim] = steps[steps > 0].min(initial=span[dim])
    # Nodes between inputs such as Unix times would be rounded to a coarse grid.
    shift = np.where(may_shift & (np.abs(start) > 2 * span), start, 0.0)
    return InputScales(low, high, start, span, gap, finest, shift)


def _without_strays(column: Floats, low: float, high: float) -> tuple[float, float]:
    """The range of the inputs, leaving out a few far from all the rest, such as a placeholder date.
    They stay in the data, but must not set the scale on which the others are seen."""
    some = np.sort(column[:: 1 + len(column) // _ROWS_FOR_SPACING])
    outer = min(math.ceil(_STRAY_SHARE * len(some)), (len(some) - 1) // 8)
    first, last = some[outer], some[-1 - outer]
    reach = _STRAY_DISTANCE * (last - first)
    if reach == 0 or (first - reach <= low and high <= last + reach):
        return low, high
    near = column[(first - reach <= column) & (column <= last + reach)]
    return near.min(), near.max()
