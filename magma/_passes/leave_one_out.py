"""Forecasting each training row from all the others."""

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .contrasts import groups_of_rows
from .mean_on_rows import MeanOnRows
from .nodes import NodeChooser
from .passes import chunks_for, is_recursive
from .prepare import prepare_for
from .sites import cavities, known_part, sites_of, sweep
from .workers import Workers


def leave_one_out(
    model: FittedModel, panel: Panel, workers: Workers
) -> tuple[Floats, Floats, Floats]:
    """The mean, the variance and the z-score of each row of a compact panel of training
    individuals, on the transformed scale.

    With α = Ψ⁻¹ (y − m̂) and H = Ψ⁻¹ − Ψ⁻¹ K̂ Ψ⁻¹, row j has the mean y_j − α_j / H_jj and the
    variance 1 / H_jj. An individual is taken in its likeliest cluster, which has pooled it with
    the covariance Ψ / τ.
    """
    prepared, alpha, precision = _scored(model, panel, workers)
    if model.outputs.likelihood.has_sites:
        return _from_sites(model, panel, prepared, alpha, precision)
    # Where rounding leaves nothing of H, the other rows say next to nothing of this one.
    variance = 1 / np.maximum(precision, 1e-6 / model.output_variance)
    mean = model.outputs.transform.forward(panel.y) - alpha * variance
    return mean, variance, alpha * np.sqrt(variance)


def log_ratio(model: FittedModel, panel: Panel | None, workers: Workers) -> float:
    """Some training individuals' share of what turns the sites' likelihood into the outputs'."""
    if panel is None:
        return 0.0
    prepared, alpha, precision = _scored(model, panel, workers)
    noise = model.noise_at(prepared.x, groups_of_rows(prepared))
    return sweep(prepared, model.outputs.likelihood, alpha, precision, noise, share=0).log_ratio


def _scored(model: FittedModel, panel: Panel, workers: Workers) -> tuple[Panel, Floats, Floats]:
    """The prepared panel, α, and the diagonal of H."""
    assert panel.memberships is not None
    prepared, share = prepare_for(model, panel), panel.memberships.max(axis=1)
    if len(model.proportions) > 1:
        prepared = prepared.changed(scale=(1 if panel.scale is None else panel.scale) / share)
    alpha, precision = np.zeros((2, len(panel.y)))
    space, theta = model.mean_parameters
    basis = NodeChooser(prepared.x, space, model.max_nodes).choose(theta)
    moments = [posterior.moments_at(basis.nodes) for posterior in model.posteriors]
    for cluster in model.live_clusters:
        members = prepared.select(
            np.flatnonzero(panel.memberships.argmax(axis=1) == cluster)
        ).in_pass_order()
        mean = MeanOnRows(basis, [moments[cluster]] if panel.groups is None else moments, prepared)

        def work(chunk: slice, members: Panel = members, mean: MeanOnRows = mean) -> None:
            part = members.select(chunk)
            recursive = is_recursive(part, basis, model.space)
            _core.score(
                part,
                *model.for_core(model.theta_of(part), part.scale),
                **mean.for_core(part, recursive),
                weights=np.ones((len(part), 1)),
                order=1,
                summed=True,
                alpha=alpha,
                precision=precision,
                recursive=recursive,
            )

        if len(members):
            list(workers.map(work, chunks_for(members, basis, model.space)))
    return prepared, alpha, precision


def _from_sites(
    model: FittedModel, panel: Panel, prepared: Panel, alpha: Floats, precision: Floats
) -> tuple[Floats, Floats, Floats]:
    """From the cavities. For discrete outputs the moments are the curve's, and z is Pearson's. A
    censored row's z is that of its expected value."""
    likelihood, transform = model.outputs.likelihood, model.outputs.transform
    noise = model.noise_at(prepared.x, groups_of_rows(prepared))
    own = sites_of(prepared)[:, 1] * (noise if likelihood.name == "student" else 1)
    mean, variance = cavities(prepared.y, own, alpha, precision)
    if likelihood.is_censored:
        return mean + known_part(panel, model.outputs), variance, alpha * np.sqrt(variance)
    mean += known_part(panel, model.outputs)
    if likelihood.is_discrete:
        expected, spread = transform.moments(mean, variance)
        return (
            mean,
            variance,
            (panel.y - expected)
            / np.sqrt(np.maximum(likelihood.variance(expected, spread), 1e-300)),
        )
    variance += noise / (1 - 2 / (likelihood.shape or np.inf))
    return mean, variance, (panel.y - mean) / np.sqrt(variance)


def errors(panel: Panel, forecasts: Floats) -> Floats:
    return panel.y - forecasts
