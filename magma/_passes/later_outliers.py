"""Gross outliers among rows that come after the fit: those of `given`, and of an update."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._model.fitted import FittedModel
from .condition import DenseConditioning
from .prepare import prepare_for

# The limits on a row's z-score, from its forecast by the individual's other rows. They are those
# at which `screening` would find it gross, had it been in the fit and swollen the noise.
_LEAST_Z = 16.0
_ALWAYS_GROSS = 160.0
_SWAYING = 0.25  # its squared z-score, over the number of training rows
# Real panels have such jumps now and then, so the error must also be this many standard deviations
# of the outputs.
_LARGE = 3.0
# Where all of an individual's rows lie this many standard deviations from the outputs' mean, it is
# not a row that is unusual, but the whole individual.
_FAR = 6.0
_MOST_SUSPECTS = 8
_NEIGHBOURS = 50  # on each side of a suspect row, by which it is forecast


def later_outliers(model: FittedModel, panel: Panel) -> tuple[Ints, Floats]:
    """Rows of a compact panel, worst first and one for each individual, and their z-scores."""
    limit = min(max(math.sqrt(_SWAYING * model.outputs.moments.count), _LEAST_Z), _ALWAYS_GROSS)
    y = model.outputs.transform.forward(panel.y) - model.outputs.m0(panel.x)

    # A gross row jumps away from its neighbours, so clean data cost one sweep and no forecast.
    extremes = _core.extremes_of_runs(y, panel.starts, panel.counts, 0.0)
    sizes = np.where(panel.counts > 1, extremes[1], extremes[0])  # A lone row has no jump.
    suspects = (sizes > limit * model.typical_error / 2).nonzero()[0]
    if len(suspects) == 0:
        return suspects, sizes[:0]

    spread = math.sqrt(model.outputs.mean_square)
    found = {}
    for member in suspects[np.argsort(-sizes[suspects], kind="stable")[:_MOST_SUSPECTS]].tolist():
        own = y[panel.starts[member] :][: panel.counts[member]]
        if len(own) > 1 and np.abs(own).min() > _FAR * spread:
            continue
        row, z, error = _worst_row(model, panel, y, member)
        is_gross = abs(z) > _ALWAYS_GROSS or (abs(z) > limit and abs(error) > _LARGE * spread)
        if is_gross and not _is_known(model, panel, row):
            found[row] = z
    rows = sorted(found, key=lambda row: -abs(found[row]))
    return np.array(rows, dtype=np.int64), np.array([found[row] for row in rows])


def _worst_row(
    model: FittedModel, panel: Panel, y: Floats, member: int
) -> tuple[int, float, float]:
    """The row near one individual's largest jump that its others forecast worst, its z-score and
    its error. With clusters, the individual is taken in the one that suits it best."""
    one = panel.select(np.array([member]))
    rows = one.rows()
    jump = int(np.abs(np.diff(y[rows], prepend=y[rows[0]])).argmax())
    rows = rows[max(jump - _NEIGHBOURS, 0) : jump + _NEIGHBOURS]
    observed = one.with_rows(rows, np.array([len(rows)]))
    prepared = prepare_for(model, observed)
    no_targets = observed.changed(counts=np.zeros(1, dtype=np.int64))
    view = model.in_group(None if one.groups is None else int(one.groups[0]))

    candidates = []
    for cluster in model.live_clusters:
        conditioning = DenseConditioning(view, cluster, prepared, no_targets)
        alpha, precision = conditioning.cavities()
        variance = 1 / np.maximum(precision, 1e-6 / model.output_variance)
        z = np.nan_to_num(alpha * np.sqrt(variance))
        worst = int(np.abs(z).argmax())
        candidates.append((int(rows[worst]), z[worst], alpha[worst] * variance[worst]))
    return min(candidates, key=lambda candidate: abs(candidate[1]))


def _is_known(model: FittedModel, panel: Panel, row: int) -> bool:
    """Whether the model has been trained on such a row, and so has judged it already."""
    return any(
        (trained.x[trained.y == panel.y[row]] == panel.x[row]).all(axis=1).any()
        for trained in model.training_set.panels
    )
