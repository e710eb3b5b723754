"""Adding individuals to a fitted model's statistics, and taking others out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._model.fitted import FittedModel
from .._model.limits import unfactorable
from .._model.statistics import Statistics
from .bases import Basis, Pivots
from .nodes import NodeChooser, compress
from .passes import chunks_for, pool
from .prepare import prepare_for
from .workers import Workers


def exchange(
    model: FittedModel, added: Panel | None, removed: Panel | None, workers: Workers
) -> FittedModel:
    """Both panels carry their memberships, and any parameters of their own."""
    space, theta = model.mean_parameters
    statistics, missed, held = list(model.statistics), [0.0], None
    if model.approximation_error:  # what was pooled approximately must be taken out in the same way
        held = Pivots(space.program, space.values(theta), statistics[0].nodes, capped=True)
    for panel, combine in ((added, Statistics.__add__), (removed, Statistics.__sub__)):
        if panel is not None:
            panel = prepare_for(model, panel).in_pass_order()
            basis = held or NodeChooser(panel.x, space, model.max_nodes).choose(theta)
            missed.append(basis.missed_variance(panel.x))
            pooled = _pool(model, panel, basis, workers)
            for parts in (statistics, pooled):  # either may lack some groups
                parts += [parts[0].emptied()] * (max(len(statistics), len(pooled)) - len(parts))
            statistics = list(map(combine, statistics, pooled))
    nodes = statistics[0].nodes
    statistics, basis = compress(statistics, space, theta, model.max_nodes)
    error = (max(*missed, basis.missed_variance(nodes)) / model.output_variance) ** 0.5
    error = max(error, model.approximation_error)
    return replace(model, statistics=tuple(statistics), approximation_error=error)


def _pool(model: FittedModel, panel: Panel, basis: Basis, workers: Workers) -> list[Statistics]:
    assert panel.memberships is not None
    theta = np.zeros(model.space.size) if panel.theta is None else panel.theta
    chunks = chunks_for(panel, basis, model.space)
    try:
        return pool(panel, model.space, theta, panel.memberships, basis, chunks, workers)
    except _core.FactorError as error:
        raise unfactorable(error.args[0]) from None
