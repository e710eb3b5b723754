"""The constants of a power transform, from the outputs that it is for."""

from __future__ import annotations

import math

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._errors import DataError
from .._model.transforms import Bounded, Transform

#: A transform becomes a straight line this factor beyond the most extreme output.
HEADROOM = 2.0


def typical_size(panel: Panel) -> float:
    """The geometric mean of the positive outputs."""
    return float(np.exp(np.log(_positive_outputs(panel)).mean()))


def _positive_outputs(panel: Panel) -> Floats:
    if panel.y.max() <= 0:
        raise DataError("a power of the outputs needs some that are positive, but none is")
    return panel.y[panel.y > 0]


def bounded(transform: Transform, panel: Panel, below: bool, above: bool) -> Bounded:
    """The transform, going on in straight lines some way below or above these outputs. With zeros
    among them, the lower line starts among the small positive ones, so that zero is no outlier."""
    floor, ceiling = 0.0, HEADROOM * float(panel.y.max()) if above else math.inf
    if below:
        floor = float(panel.y.min()) / HEADROOM
        floor = floor if floor > 0 else float(np.quantile(_positive_outputs(panel), 0.1))
    return Bounded(transform, floor, ceiling)
