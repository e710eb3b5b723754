"""Adding individuals or observations to a fitted model, with the hyper-parameters held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data import ids
from .._data.panel import Panel
from .._data.ragged import Floats
from .forecasting import Request
from .limits import check_lengths
from .linalg import softmax
from .roster import Members
from .trained import Trained
from .workers import Workers


def update(trained: Trained, panel: Panel, workers: Workers) -> tuple[Trained, int]:
    """A known individual's earlier rows are taken out of the statistics, and put back with its
    new ones; it keeps its parameters and memberships. Also counts the new individuals."""
    earlier, places = trained.roster.find(panel.ids.values)
    parts, offset = [], trained.objective_offset
    if earlier is not None:
        returning = panel.take(np.flatnonzero(places >= 0))
        # Under the IDs that the model holds, for a file gives 7 as "7".
        renamed = replace(returning, ids=ids.Ids(earlier.panel.ids.values[places[places >= 0]]))
        parts.append(replace(earlier, panel=Panel.join([earlier.panel, renamed])[0]))
    if (places < 0).any():
        fresh = panel.take(np.flatnonzero(places < 0))
        theta, memberships = describe(trained, fresh, workers)
        parts.append(Members(fresh, theta, memberships))
        ratio = np.maximum(trained.weights, 1e-300) / np.maximum(memberships, 1e-300)
        offset += float((memberships * np.log(ratio)).sum())
        if trained.individual:
            offset += float(trained.population.log_density(theta).sum())
    if trained.outputs.transform.needs_positive:
        trained.outputs.check(panel)
        offset += float(trained.outputs.transform.log_slope(panel.y).sum())
    added = Members.join(parts)[0]
    check_lengths(added.panel)

    changed = trained.exchanged(added, earlier, workers)
    outputs = trained.outputs.including(panel)
    moved = outputs.centre - trained.outputs.centre
    return replace(
        changed,
        statistics=tuple(part.recentred(moved) for part in changed.statistics),
        outputs=outputs,
        objective_offset=offset,
        roster=trained.roster.including(added),
    ), int((places < 0).sum())


def describe(trained: Trained, panel: Panel, workers: Workers) -> tuple[Floats, Floats]:
    """The posterior mean of θ (M, S or 0) and the memberships (M, K), given the panel's rows."""
    count, size = len(panel), trained.family.size if trained.individual else 0
    theta, memberships = np.zeros((count, size)), np.zeros((count, len(trained.weights)))
    if not trained.individual and len(trained.weights) == 1:
        return theta, memberships + 1
    none = np.zeros(count, dtype=np.int64)
    request = Request(trained, panel.ids.values, panel, np.arange(count), panel.x, none, none)
    for members, _, found in request.conditioned(workers):
        log_weights = np.array([component.log_weight for component in found])
        for component, weight in zip(found, softmax(log_weights, axis=0), strict=True):
            memberships[members, component.cluster] += weight
            if component.theta is not None:
                theta[members] += weight[:, None] * component.theta
    return theta, memberships
