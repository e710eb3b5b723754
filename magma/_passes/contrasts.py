"""Placing the knots of the groups' contrasts, and adding their columns to a panel."""

from __future__ import annotations

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.contrasts import GroupContrasts, Sticks
from .._model.group_kernel import ChosenGroupKernel
from .._model.outputs import Outputs
from .._model.settings import Settings

#: More groups than this show how much groups vary, and so borrow from each other.
FEW_GROUPS = 8
# These bound the work of a pass, and the memory for its columns.
_MOST_COLUMNS = 96
_MOST_ENTRIES = 30_000_000
_MOST_KNOTS_BETWEEN_VISITS = 12
_ROWS_FOR_A_KNOT = 15
# Two groups' variances differ clearly if so many changes from row to row show this ratio.
_FEWEST_CHANGES = 15
_CLEAR_RATIO = 2.0
_MOST_ROWS_SORTED = 100_000


def learn_contrasts(panel: Panel, outputs: Outputs, settings: Settings) -> GroupContrasts | None:
    """None, unless there are a few groups whose model is ours to choose, or sticks were given."""
    if panel.groups is None or panel.groups.max() == 0:
        return None
    sizes, sticks = np.bincount(panel.groups), None
    if isinstance(settings.group_kernel, ChosenGroupKernel):
        sticks = settings.group_kernel.sticks
    elif settings.group_kernel is None and settings.optimize and len(sizes) <= FEW_GROUPS:
        most_columns = min(_MOST_COLUMNS, _MOST_ENTRIES // len(panel.x))
        most_knots = max(most_columns // ((len(sizes) - 1) * panel.n_dims), 2)
        knots = tuple(_knots(column, panel, most_knots) for column in panel.x.T)
        sticks = Sticks.for_groups(sizes, knots)
    if sticks is None:
        return None
    rows = outputs.observation.stand_ins(panel, outputs.transform, 0.0, outputs.mean_square)
    return GroupContrasts.among(sizes, _precisions(rows, sticks), sticks)


def with_contrasts(panel: Panel, contrasts: GroupContrasts) -> Panel:
    """The panel with the contrasts' columns after its covariates. Its inputs are not shifted."""
    columns = contrasts.columns(panel.x, groups_of_rows(panel))
    if panel.covariates is not None:
        columns = np.hstack([panel.covariates, columns])
    return panel.changed(covariates=columns)


def groups_of_rows(panel: Panel) -> Ints:
    """(N): each row's group, or −1 where it has none."""
    groups = np.full(len(panel.x), -1)
    if panel.groups is not None:
        groups[panel.rows()] = panel.groups.repeat(panel.counts)
    return groups


def _precisions(prepared: Panel, sticks: Sticks) -> Floats:
    """(G): the inverse of how much each group's individuals change from row to row, about the
    group's mean near each knot. They are all 1 unless they clearly differ."""
    groups, knots = groups_of_rows(prepared), sticks.knots[0]
    cells = groups * len(knots) + np.searchsorted((knots[1:] + knots[:-1]) / 2, prepared.x[:, 0])
    means = np.bincount(cells, prepared.residuals) / np.maximum(np.bincount(cells), 1)
    changes = np.diff(prepared.residuals - means[cells], prepend=0)
    is_change = np.ones(len(changes))
    is_change[prepared.starts] = 0
    counts = np.bincount(groups, is_change)
    variances = np.bincount(groups, is_change * changes**2) / np.maximum(counts, 1)

    precisions = np.ones(len(counts))
    is_known = (counts >= _FEWEST_CHANGES) & (variances > 0)
    known = variances[is_known]
    if len(known) > 1 and known.max() > _CLEAR_RATIO * known.min():
        precisions[is_known] = np.median(known) / known
    return precisions


def _knots(inputs: Floats, panel: Panel, most: int) -> Floats:
    """The visits, if the individuals share them. Otherwise one knot for each row of a typical
    individual, or more where the rows are many: evenly spaced, unless that leaves some few rows."""
    assert panel.groups is not None
    rows_by_group = np.bincount(panel.groups, panel.counts)
    rows_in_a_group = np.average(rows_by_group, weights=rows_by_group)  # in that of a typical row
    if len(inputs) > _MOST_ROWS_SORTED:  # A stride could fall in step with the visits.
        some = np.random.default_rng(0).choice(inputs, _MOST_ROWS_SORTED)
        inputs = np.append(some, [inputs.min(), inputs.max()])
    visits = np.unique(inputs)
    if len(visits) <= min(most, rows_in_a_group / 2):
        return visits
    wanted = max(float(np.median(panel.counts)), rows_in_a_group / _ROWS_FOR_A_KNOT)
    count = max(int(min(wanted, rows_in_a_group / 3, most, _MOST_KNOTS_BETWEEN_VISITS)), 2)
    even = np.unique(np.linspace(visits[0], visits[-1], count))
    n_rows = np.diff(np.sort(inputs).searchsorted(even))
    if (n_rows > len(inputs) / count / 2).all():
        return even
    return np.unique(np.quantile(inputs, np.linspace(0, 1, count), method="nearest"))
