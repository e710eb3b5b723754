"""The scale on which outputs with bounds are modelled."""

from __future__ import annotations

import math

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.bounds import LogDistance, LogOdds
from .._model.transforms import Transform
from .powers import HEADROOM

# With outputs on a bound, the margin is about this quantile of the others' distances from it.
_NEAR = 0.1
# Outputs look like percentages if they lie from 0 to 100, and reach this.
_NEARLY_ALL = 95.0


def scale_within(panel: Panel, low: float, high: float) -> Transform:
    """The log odds between two bounds, or the logarithm of the distance from one."""
    y = np.clip(panel.y, low, high)  # Any output beyond them is refused later, by name.
    if math.isinf(high):
        return _from_one_bound(low, 1, y - low)
    if math.isinf(low):
        return _from_one_bound(high, -1, high - y)
    return LogOdds(low - _margin(y - low), high + _margin(high - y))


def looks_like_percentages(panel: Panel) -> bool:
    return bool(panel.y.min() >= 0 and _NEARLY_ALL <= panel.y.max() <= 100)


def _from_one_bound(bound: float, side: int, distances: Floats) -> Transform:
    margin = _margin(distances)
    return LogDistance(bound - side * margin, side, HEADROOM * float(distances.max() + margin))


def _margin(distances: Floats) -> float:
    """How far outside a bound the scale ends. An output on the bound, now or later, must not look
    like an outlier. For whole scores this is about half a point, as in the empirical logit."""
    inside = distances[distances > 0]
    if len(inside) == 0:
        return 1.0
    on_the_bound = 1 - len(inside) / len(distances)
    if on_the_bound == 0:  # A wider margin would shrink the log odds, and so their effects.
        return float(inside.min()) / 10
    return float(np.quantile(inside, min(on_the_bound, _NEAR), method="lower")) / 2
