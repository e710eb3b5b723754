"""The training individuals' own curves, projected on some shapes."""

from __future__ import annotations

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, equal_runs, owners
from .._model.fitted import FittedModel
from .leave_one_out import scored_rows
from .workers import Workers

_ENTRIES_AT_ONCE = 1 << 20


def projected_curves(
    model: FittedModel, panel: Panel, x: Floats, directions: Floats, workers: Workers
) -> Floats:
    """(M, K): the posterior mean k_i(x, t_i) α_i of each individual's departure from its mean
    curve, at the shifted inputs x (T, d), times the directions (T, K)."""
    prepared, scores = scored_rows(model, panel, workers)
    theta = model.theta_of(panel)
    if theta is None:
        theta = np.zeros((1, model.space.size))
    distinct, labels = np.unique(theta, axis=0, return_inverse=True)
    label_of_row = np.broadcast_to(labels.ravel(), len(panel))[owners(panel.counts)]
    order = np.argsort(label_of_row, kind="stable")

    by_row = np.empty((len(prepared.x), directions.shape[1]))
    for run in equal_runs(label_of_row[order]):
        values = model.space.values(distinct[label_of_row[order[run.start]]])
        n_blocks = 1 + len(x) * len(order[run]) // _ENTRIES_AT_ONCE
        for rows in np.array_split(order[run], n_blocks):
            by_row[rows] = model.space.program.matrix(values, prepared.x[rows], x) @ directions
    projections = np.add.reduceat(by_row * scores.alpha[:, None], panel.starts)
    return projections if panel.scale is None else projections * panel.scale[:, None]
