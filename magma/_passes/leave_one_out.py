"""Forecasting each training row from all the others."""

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.observation import RowScores
from .contrasts import groups_of_rows
from .mean_on_rows import MeanOnRows
from .nodes import NodeChooser
from .passes import chunks_for, is_recursive
from .prepare import known_part, prepare_for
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
    outputs = model.outputs
    prepared, scores = scored_rows(model, panel, workers)
    mean, variance, z = outputs.observation.left_out(prepared, scores, outputs.transform)
    return mean + known_part(panel, outputs), variance, z


def log_ratio(model: FittedModel, panel: Panel | None, workers: Workers) -> float:
    """Some training individuals' part of what turns the stand-ins' likelihood into the outputs'."""
    if panel is None or panel.sites is None:
        return 0.0
    return model.outputs.observation.swept(*scored_rows(model, panel, workers), damping=0).log_ratio


def scored_rows(model: FittedModel, panel: Panel, workers: Workers) -> tuple[Panel, RowScores]:
    assert panel.memberships is not None
    prepared = prepare_for(model, panel)
    if len(model.proportions) > 1:
        scale = 1 if panel.scale is None else panel.scale
        prepared = prepared.changed(scale=scale / panel.memberships.max(axis=1))
    alpha, precision = np.zeros((2, len(panel.x)))
    space, mean_theta = model.mean_parameters
    basis = NodeChooser(prepared.x, space, model.max_nodes).choose(mean_theta)
    # Of many groups, only a few may be here.
    everyone = range(len(model.posteriors))
    needed = set(everyone if panel.groups is None else panel.groups.tolist())
    moments = [
        posterior.moments_at(basis.nodes) if place in needed else np.zeros((0, 1))
        for place, posterior in enumerate(model.posteriors)
    ]
    clusters = panel.memberships.argmax(axis=1)
    for cluster in model.live_clusters:
        members = prepared.select(np.flatnonzero(clusters == cluster)).in_pass_order()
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
    noise = model.noise_at(prepared.x, groups_of_rows(prepared))
    return prepared, RowScores(alpha, precision, noise)


def errors(panel: Panel, forecasts: Floats) -> Floats:
    return panel.y - forecasts
