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
    new ones; its parameters and memberships are learned afresh from them all. Also counts the new
    individuals."""
    outputs, roster = trained.outputs.including(panel), trained.roster
    earlier, places = roster.find(panel.ids.values)
    parts = []
    # Under the kind of ID that the model holds, for a file gives 7 as "7".
    if earlier is not None:
        returning = panel.take(np.flatnonzero(places >= 0))
        parts += [earlier.panel, _renamed(returning, earlier.panel.ids.values[places[places >= 0]])]
    if (places < 0).any():
        fresh = panel.take(np.flatnonzero(places < 0))
        known = roster.segments[0].panel.ids if roster.segments else fresh.ids
        parts.append(_renamed(fresh, known.adopt(fresh.ids.values)))
    whole, _ = Panel.join(parts)
    check_lengths(whole)
    added = Members(whole, *describe(trained, whole, workers))

    offset = trained.objective_offset + _log_prior(trained, added)
    offset += float(outputs.transform.log_slope(panel.y).sum())
    offset -= 0.0 if earlier is None else _log_prior(trained, earlier)
    changed = trained.exchanged(added, earlier, workers)
    moved = outputs.centre - trained.outputs.centre
    return replace(
        changed,
        statistics=tuple(part.recentred(moved) for part in changed.statistics),
        outputs=outputs,
        objective_offset=offset,
        roster=roster.including(added),
    ), int((places < 0).sum())


def _renamed(panel: Panel, names: ids.Values) -> Panel:
    return replace(panel, ids=ids.Ids(names, comparable=False))


def _log_prior(trained: Trained, members: Members) -> float:
    """The members' share of the objective that the statistics do not hold."""
    ratio = np.maximum(trained.weights, 1e-300) / np.maximum(members.memberships, 1e-300)
    own = trained.population.log_density(members.theta).sum() if trained.individual else 0.0
    return float((members.memberships * np.log(ratio)).sum() + own)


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
