"""Scoring new rows, each by its forecast from its individual's earlier ones."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._passes.histories import Histories, histories
from .._passes.workers import Workers
from .._predict.distribution import Blend
from .._predict.outcomes import of_outputs
from .._predict.request import Request
from .forecasting import Models

_SMALLEST_TAIL = 1e-300


def score_new_rows(models: Models, panel: Panel, workers: Workers) -> tuple[Floats, Floats, Floats]:
    """Each row's mean, standard deviation and z-score."""
    parts = []
    for some in histories(panel, models[0][1].training_set):
        blend = _forecast(models, panel, some, workers)
        mean, variance = blend.moments
        parts.append((mean, np.sqrt(variance), z_scores(blend, some.outputs)))
    mean, std, z = np.hstack(parts)
    return mean, std, z


def _forecast(models: Models, panel: Panel, some: Histories, workers: Workers) -> Blend:
    ids = panel.ids.values[some.owners]
    targets = some.targets
    rows = np.arange(len(targets))
    groups = np.zeros_like(rows) if targets.groups is None else targets.groups
    members = []
    for _, model in models:
        request = Request(model, ids, targets, some.earlier, is_all_given=True)
        noise = partial(model.noise_at, model.scales.shifted(targets.x), groups)
        mixture = request.mixture(workers)
        members.append(of_outputs(model, mixture, rows, request, noise, targets.trials))
    return Blend(tuple(members), tuple(weight for weight, _ in models))


def z_scores(blend: Blend, outputs: Floats) -> Floats:
    """The Gaussian deviates at the outputs' centiles. An output that has a probability of its own,
    such as a count, counts half of that on each side."""
    from scipy.special import ndtri

    at_most = blend.tail(outputs, 1)
    at_least = blend.tail(outputs, -1)
    own = at_most + at_least - 1
    # The smaller tail keeps its digits, unless rounding error is taken for a probability.
    tail = np.minimum(at_most, at_least) - np.where(own > 1e-12, own / 2, 0)
    return np.copysign(ndtri(np.maximum(tail, _SMALLEST_TAIL)), at_most - at_least)
