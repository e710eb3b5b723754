"""What individuals' rows say of their clusters, their own parameters and their sites."""

import numpy as np

from .._data.panel import Panel
from .._model.fitted import FittedModel
from .._numerics.linalg import softmax
from .._passes.workers import Workers
from .request import Request


def classified(model: FittedModel, panel: Panel, workers: Workers) -> Panel:
    """The panel with its memberships, and any posterior means of the θ_i or the w_i."""
    count, n_clusters = len(panel), len(model.proportions)
    sites = np.empty((panel.counts.sum(), 2)) if model.outputs.likelihood.has_sites else None
    if model.hyperparameters == "common" and n_clusters == 1 and sites is None:
        return panel.changed(memberships=np.ones((count, 1)))
    theta, memberships = np.zeros((count, model.space.size)), np.zeros((count, n_clusters))
    w = np.zeros(count)
    no_targets = panel.changed(counts=np.zeros(count, dtype=np.int64))
    request = Request(model, panel.ids.values, no_targets, panel)
    for members, _, found in request.conditioned(workers):
        probabilities = softmax(np.array([component.log_odds for component in found]), axis=0)
        for component, probability in zip(found, probabilities, strict=True):
            memberships[members, component.cluster] += probability
            if component.draw.theta is not None:
                theta[members] += probability[:, None] * component.draw.theta
            if component.draw.scale is not None:
                w[members] += probability / component.draw.scale
            if sites is not None:
                sites[panel.select(members).rows()] = component.draw.sites
    scale = 1 / w if model.scale_prior else None
    return panel.changed(
        theta=theta if model.population else None, scale=scale, memberships=memberships, sites=sites
    )
