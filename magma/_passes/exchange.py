"""Adding individuals to a fitted model's statistics, and taking others out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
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
    statistics = list(model.statistics)
    missed = [0.0]
    for panel, combine in ((added, Statistics.__add__), (removed, Statistics.__sub__)):
        if panel is None:
            continue
        panel = prepare_for(model, panel).in_pass_order()
        basis = basis_for(model, panel)
        missed.append(basis.missed_variance(panel.x))
        pooled = pool_for(model, panel, model.theta_of(panel), basis, workers)
        # Either list may lack some groups, which then get the statistics of no rows.
        n_parts = max(len(statistics), len(pooled))
        for parts in (statistics, pooled):
            while len(parts) < n_parts:
                parts.append(parts[0].emptied())
        statistics = list(map(combine, statistics, pooled))
    nodes = statistics[0].nodes
    statistics, basis = compress(statistics, space, theta, model.max_nodes)
    missed.append(basis.missed_variance(nodes))
    error = (max(missed) / model.output_variance) ** 0.5
    error = max(error, model.approximation_error)
    return replace(model, statistics=tuple(statistics), approximation_error=error)


def basis_for(model: FittedModel, panel: Panel) -> Basis:
    """For a prepared panel. What was pooled approximately must be taken out in the same way."""
    space, theta = model.mean_parameters
    if model.approximation_error:
        return Pivots(space.program, space.values(theta), model.statistics[0].nodes, capped=True)
    return NodeChooser(panel.x, space, model.max_nodes).choose(theta)


def pool_for(
    model: FittedModel, panel: Panel, theta: Floats | None, basis: Basis, workers: Workers
) -> list[Statistics]:
    """A prepared panel's statistics, at θ (S) or (M, S), or for None at the common one."""
    assert panel.memberships is not None
    if theta is None:
        theta = np.zeros(model.space.size)
    chunks = chunks_for(panel, basis, model.space)
    try:
        return pool(panel, model.space, theta, panel.memberships, basis, chunks, workers)
    except _core.FactorError as error:
        raise unfactorable(error.args[0]) from None
