"""Forecasting each training row from all the others."""

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, stable_order
from .._model.fitted import FittedModel
from .condition import core_covariance, mean_at
from .prepare import prepare_for
from .workers import Workers, pass_costs, split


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
    for cluster in model.live_clusters:
        members = prepared.select(order[panel.memberships.argmax(axis=1)[order] == cluster])

        def work(chunk: slice, members: Panel = members, cluster: int = cluster) -> None:
            part = members.select(chunk)
            rows, part = part.rows(), part.compact()
            here, found = mean_at(model.posteriors[cluster], [part]), np.zeros((2, len(rows)))
            _core.score(
                part,
                *model.for_core(part.theta, part.scale),
                _core.Features.table(here.mean[:, None]),
                np.ones((len(part), 1)),
                residual=core_covariance(here, 0),
                order=1,
                summed=True,
                alpha=found[0],
                precision=found[1],
            )
            alpha[rows], precision[rows] = found

        if len(members):
            list(workers.map(work, split(pass_costs(members.counts, 128))))
    # Where rounding leaves nothing of H, the other rows say next to nothing of this one.
    variance = 1 / np.maximum(precision, 1e-6 / model.output_variance)
    return (
        model.outputs.transform.forward(panel.y) - alpha * variance,
        variance,
        alpha * np.sqrt(variance),
    )
