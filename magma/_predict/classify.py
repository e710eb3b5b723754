"""What individuals' rows say of their clusters, their own effects and their stand-ins."""

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .._numerics.linalg import softmax
from .._passes.workers import Workers
from .request import Request


def classified(model: FittedModel, panel: Panel, workers: Workers) -> Panel:
    """The panel with its memberships, its effect's posterior means, and its rows' sites."""
    if model.has_nothing_to_learn:
        return panel.changed(memberships=np.ones((len(panel), 1)))
    no_targets = panel.changed(counts=np.zeros(len(panel), dtype=np.int64))
    request = Request(model, panel.ids.values, no_targets, panel)
    columns: dict[str, Floats] = {"memberships": np.zeros((len(panel), len(model.proportions)))}

    def fill(name: str, size: int, places: Ints, values: Floats) -> None:
        if name not in columns:
            columns[name] = np.empty((size, *values.shape[1:]))
        columns[name][places] = values

    for members, _, found in request.conditioned(workers):
        probabilities = softmax(np.array([component.log_odds for component in found]), axis=0)
        for component, probability in zip(found, probabilities, strict=True):
            columns["memberships"][members, component.cluster] += probability
        draws = [component.draw for component in found]
        for name, values in model.effect.learned(draws, probabilities).items():
            fill(name, len(panel), members, values)
        if found[0].sites is not None:
            fill("sites", int(panel.counts.sum()), panel.select(members).rows(), found[0].sites)
    return panel.changed(**columns)
