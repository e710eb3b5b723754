"""Forecasting each training row from all the others."""

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, stable_order
from .._model.fitted import FittedModel
from .nodes import NodeChooser
from .passes import MeanOnRows, chunks_for, is_recursive
from .prepare import prepare_for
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
    assert panel.memberships is not None
    prepared, share = prepare_for(model, panel), panel.memberships.max(axis=1)
    if len(model.proportions) > 1:
        prepared = prepared.changed(scale=(1 if panel.scale is None else panel.scale) / share)
    alpha, precision = np.zeros((2, len(panel.y)))
    order = stable_order(panel.counts)
    space, theta = model.mean_parameters
    basis = NodeChooser(prepared.x, space, model.max_nodes).choose(theta)
    for cluster in model.live_clusters:
        members = prepared.select(order[panel.memberships.argmax(axis=1)[order] == cluster])
        posterior = model.posteriors[cluster]
        mean = MeanOnRows(basis, posterior.moments_at(basis.nodes), prepared)

        def work(chunk: slice, members: Panel = members, mean: MeanOnRows = mean) -> None:
            part = members.select(chunk)
            recursive = is_recursive(part, basis, model.space)
            _core.score(
                part,
                *model.for_core(part.theta, part.scale),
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
    # Where rounding leaves nothing of H, the other rows say next to nothing of this one.
    variance = 1 / np.maximum(precision, 1e-6 / model.output_variance)
    return (
        model.outputs.transform.forward(panel.y) - alpha * variance,
        variance,
        alpha * np.sqrt(variance),
    )
