"""Whether a file without the rows would give some of them away all the same.

It holds one weighted sum of outputs for each node and cluster. Those hide a row only among others.
"""

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, owners
from .._errors import warn
from .._model.fitted import FittedModel
from ..kernels._learned import Learned


def warn_of_disclosure(models: list[FittedModel]) -> None:
    causes = (_too_few_rows(model) or _lone_inputs(model) or _few_curves(model) for model in models)
    if cause := next(filter(None, causes), None):
        warn(
            f"include_data=False (--no-data) does not hide this model's rows: {cause}, so outputs "
            "can be worked out from the file, exactly or nearly. Guard it as you do the data, or "
            "fit again with more individuals, rounded inputs or a lower max_nodes"
        )


def _too_few_rows(model: FittedModel) -> str | None:
    panel, n_nodes = model.training_set.everyone, len(model.statistics[0].nodes)
    sizes = model.proportions * model.n_individuals
    n_rows = model.proportions * model.outputs.moments.count
    if panel is not None and panel.memberships is not None and len(panel) == model.n_individuals:
        sizes, n_rows = panel.memberships.sum(axis=0), panel.counts @ panel.memberships
    names = {k: f"cluster {k}" if len(sizes) > 1 else "the model" for k in model.live_clusters}
    if panel is not None and panel.groups is not None and len(panel) == model.n_individuals:
        sizes, n_rows = (
            np.bincount(panel.groups, w).astype(np.float64) for w in (None, panel.counts)
        )
        names = {k: f"the group {name!r}" for k, name in enumerate(model.schema.design.groups)}
    for cluster, whose in names.items():
        if sizes[cluster] < 1.5:
            return f"{whose} has only one individual"
        # The level and the sum of squares are two more equations.
        if round(n_rows[cluster]) <= n_nodes + len(model.schema.design.terms) + 2:
            return f"{whose} has {n_rows[cluster]:,.0f} rows, and sums at {n_nodes:,} nodes"
    return None


def _few_curves(model: FittedModel) -> str | None:
    """With fewer individuals than shapes, a learned covariance holds the span of their curves."""
    for leaf in model.kernel.leaves():
        if isinstance(leaf, Learned) and model.n_individuals <= len(leaf.weights):
            return f"its covariance is learned from only {model.n_individuals:,} curves"
    return None


def _lone_inputs(model: FittedModel) -> str | None:
    panel = model.training_set.everyone
    if panel is None:
        return None
    count = _count_lone_nodes(
        panel.changed(x=model.scales.shifted(panel.x)), model.statistics[0].nodes
    )
    return f"{count:,} of its nodes pool the rows of only one individual" if count else None


def _count_lone_nodes(panel: Panel, nodes: Floats) -> int:
    """Nodes that, within a cluster, are the input of one individual, and stand in for no others."""
    known, wanted, owner = np.sort(_keys(nodes)), _keys(panel.x), owners(panel.counts)
    places = np.minimum(known.searchsorted(wanted), len(known) - 1)
    is_node = known[places] == wanted
    # Where nodes are a few of the inputs, any single row may be one by chance.
    exposed = np.logical_and.reduceat(is_node, panel.starts) & (is_node.all() | (panel.counts > 1))
    if panel.memberships is not None:
        places += len(known) * panel.memberships.argmax(axis=1)[owner]
    if panel.groups is not None:
        places += len(known) * panel.groups[owner]
    places, owner = places[is_node], owner[is_node]
    someone = np.zeros(places.max(initial=0) + 1, dtype=np.int64)
    someone[places] = owner
    shared = places[owner != someone[places]]
    return len(np.setdiff1d(places[exposed[owner]], shared))


def _keys(x: Floats) -> Floats:
    """One number for each row, which is equal for equal rows."""
    return sum((column * np.pi**dim for dim, column in enumerate(x.T)), np.zeros(len(x)))
