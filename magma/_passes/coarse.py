"""Pooling on evenly spaced knots, for a scan over short length-scales of the mean.

An exact basis needs about eight nodes for each length-scale, and pools in their square for each
row. Straight lines between knots need one and a half, and pool in a time that does not depend on
their number. They are only close, so a scan's peaks are pooled again exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._model.hyperposterior import Posterior
from .._model.parameters import Parameters
from .._model.statistics import Statistics
from ..kernels._splines import locate
from .bases import Knots
from .passes import Passes


def pool_on_knots(
    passes: Passes, parameters: Parameters, posterior: Posterior, spacing: float
) -> list[Statistics] | None:
    """For one input, with the present hyper-posterior. None if the knots would be too many."""
    panel = passes.panel
    most = passes.settings.max_nodes
    knots = _knots_around(panel.x, spacing, most)
    if knots is None:
        return None
    # What straight lines miss of the present mean would count against every length-scale, and
    # heavily if the noise is small. So that part is taken off the rows.
    residuals = panel.residuals - _bulges(posterior, knots, panel.x[:, 0])
    straightened = replace(passes, panel=panel.changed(residuals=residuals))
    basis = Knots(posterior.prior.program, posterior.prior.values, knots, panel.x, most)
    return straightened.pool(parameters, basis)


def _knots_around(x: Floats, spacing: float, most: int) -> Floats | None:
    """The ends of those cells of a lattice that hold any inputs."""
    low = x.min()
    # The lattice avoids round numbers, where rounding would choose an input's cell.
    cells = np.floor((x - low) / spacing + 0.0137)
    found = _core.label_equal(cells, most)
    if found is None:
        return None
    occupied = cells[found[1], 0]
    knots = np.unique(low + spacing * (np.append(occupied, occupied + 1) - 0.0137))
    return knots if 2 <= len(knots) <= most else None


def _bulges(posterior: Posterior, knots: Floats, t: Floats) -> Floats:
    """m̂(t) less the line between the knots around t, taking m̂ for a parabola there."""
    middles = (knots[:-1] + knots[1:]) / 2
    mean = posterior.at(np.append(knots, middles)[:, None]).mean
    at_knots = mean[: len(knots)]
    at_middles = mean[len(knots) :]
    heights = at_middles - (at_knots[:-1] + at_knots[1:]) / 2
    piece, fraction = locate(knots, t)
    return 4 * fraction * (1 - fraction) * heights[piece]
