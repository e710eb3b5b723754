"""Forecasting the training individuals' last points from their earlier ones."""

import numpy as np

from .. import _core
from .._data.ragged import Floats, owners, starts_of
from .._model.hyperposterior import HyperPosterior
from .._model.parameters import Parameters
from .passes import Passes

_OBSERVED = 0.75
_MOST_ROWS = 100_000


def holdout_scores(
    passes: Passes, parameters: Parameters, posteriors: list[HyperPosterior]
) -> tuple[Floats, Floats]:
    """Some individuals' mean log densities over their last quarter, given the rest and the fitted
    mean curve; and their multiplicities."""
    members = np.flatnonzero(passes.panel.counts > 1)
    if len(members) == 0:
        return np.zeros(1), np.ones(1)
    members = members[:: -(-int(passes.panel.counts.sum()) // _MOST_ROWS)]
    panel, multiplicity = passes.panel.select(members).compact(), passes.multiplicity[members]
    shares = (passes.weights(parameters)[members] / multiplicity[:, None])[owners(panel.counts)]
    y = panel.y.copy()
    for share, posterior in zip(shares.T, posteriors, strict=True):
        y -= share * posterior.at(panel.x, panel.covariates).mean

    seen = (_OBSERVED * panel.counts).astype(np.int64)
    targets = panel.changed(starts=panel.starts + seen, counts=panel.counts - seen)
    none = _core.Features.table(np.zeros((0, 0)))
    no_mean = _core.MeanCovariance(none)
    program, values = parameters.space.program, parameters.space.values(parameters.theta)
    mean, variance, _, _ = _core.condition(
        panel.changed(y=y, counts=seen), program, values[None], no_mean, targets, none, "new"
    )
    variance = np.maximum(variance, 0) + values[-1]
    scores = -0.5 * (np.log(2 * np.pi * variance) + (y[targets.rows()] - mean) ** 2 / variance)
    return np.add.reduceat(scores, starts_of(targets.counts)) / targets.counts, multiplicity
