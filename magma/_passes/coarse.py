"""Pooling on evenly spaced knots, for a scan over short length-scales of the mean.

An exact basis needs about eight nodes for each length-scale, and pools in their square for each
row. Straight lines between knots need one and a half, and pool in a time that does not depend on
their number. They are only close, so a scan's peaks are pooled again exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._model.hyperposterior import HyperPosterior
from .._model.parameters import Parameters
from .._model.statistics import Statistics
from .bases import Grid
from .passes import Passes

# The lattice avoids round numbers, where rounding would choose an input's cell.
_OFFSET = 0.0137


def pool_on_knots(
    passes: Passes, parameters: Parameters, posterior: HyperPosterior, spacing: float
) -> list[Statistics] | None:
    """For one input, with the present hyper-posterior. The knots are the ends of those cells of a
    lattice that hold any inputs. None if they would be too many."""
    panel = passes.panel
    most = passes.settings.max_nodes
    origin = panel.x.min() - _OFFSET * spacing
    positions = (panel.x - origin) / spacing
    cells = np.floor(positions)
    found = _core.label_equal(cells, most)
    if found is None:
        return None
    labels, first_rows = found
    occupied = cells[first_rows, 0]
    ends = np.union1d(occupied, occupied + 1)
    if not 2 <= len(ends) <= most:
        return None
    # Far from the origin, a cell's two ends can round to one.
    left_knots = np.minimum(ends.searchsorted(occupied), len(ends) - 2).astype(np.int32)
    fraction = (positions - cells)[:, 0]
    knots = Grid(origin + spacing * ends[:, None], left_knots.take(labels), fraction)

    # What straight lines miss of the present mean would count against every length-scale, and
    # heavily if the noise is small. So that part is taken off the rows, as a parabola in each cell.
    points = origin + spacing * np.add.outer([0.0, 0.5, 1.0], occupied)
    left, middle, right = posterior.shape_at(points.reshape(-1, 1)).reshape(points.shape)
    bulges = (4 * middle - 2 * (left + right)).take(labels)
    bulges *= fraction * (1 - fraction)
    straightened = replace(passes, panel=panel.changed(residuals=panel.residuals - bulges))
    return straightened.pool(parameters, knots)
