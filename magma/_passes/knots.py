"""Placing the knots that kernels have left unset."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .._numerics.caching import cached_property
from .._numerics.points import even_points
from ..kernels import Interpolated, Kernel
from ..kernels._adaptive import Curve
from ..kernels._compiled import columns_of
from .passes import Passes

_MOST_KNOTS = 128
_CURVE_KNOTS = 5
_MOST_ROWS = 100_000


def has_few_inputs(panel: Panel, most: int) -> bool:
    """Whether the distinct inputs are at most so many."""
    return _core.label_equal(panel.x, most) is not None


class KnotPlacer:
    """Knots lie evenly on a scale halfway between the inputs and their ranks, so that they follow
    the data, yet leave no long stretch bare."""

    def __init__(self, passes: Passes) -> None:
        self._x = passes.panel.x
        self._scales = passes.scales
        self._panel = passes.panel
        self._curve_knots: dict[int, tuple[float, ...]] = {}  # by input column
        self.most = min(_MOST_KNOTS, passes.settings.max_nodes)

    @cached_property
    def has_few_inputs(self) -> bool:
        """Whether each distinct input can be a node, so that a mean needs no knots."""
        return has_few_inputs(self._panel, self.most)

    def placed(self, kernel: Kernel) -> Kernel:
        if kernel._parts:
            kernel = kernel._with_parts(*map(self.placed, kernel._parts))
        if isinstance(kernel, Curve) and kernel.knots is None:
            (dim,) = columns_of(kernel, self._x.shape[1])
            if dim not in self._curve_knots:
                self._curve_knots[dim] = kernel.replace(knots=self._for_curve(dim)).knots or ()
            return kernel._copied(knots=self._curve_knots[dim])
        if isinstance(kernel, Interpolated) and kernel.knots is None:
            return kernel.replace(knots=self._for_interpolation)
        return kernel

    def _for_curve(self, dim: int) -> Floats:
        t, places = self._scale(dim) if dim else self._first_scale
        start = self._scales.start[dim]
        span = self._scales.span[dim]
        near = np.abs(t - start - span / 2) <= span * (0.5 + 1e-9)
        if near.sum() < 2:
            # Beside a vast constant input, a span of 1 would be lost to rounding.
            return np.array([start, start + max(span, 4 * abs(np.spacing(start)))])
        t = t[near]
        places = places[near]
        knot_places = np.linspace(places[0], places[-1], min(_CURVE_KNOTS, len(t)))
        return np.interp(knot_places, places, t)

    @cached_property
    def _for_interpolation(self) -> Floats:
        """These are inputs themselves, and take in the first and the last."""
        t, places = self._first_scale
        if len(t) > self.most:
            # These places avoid round numbers, where rounding would choose between two inputs.
            knot_places = (np.arange(1, self.most - 1) + 0.0137) / self.most
            t = t[places.searchsorted(knot_places)]
        low = self._scales.low[0]
        high = self._scales.high[0]
        inner = t[(low < t) & (t < high)]
        if high <= low:  # A constant input still needs two distinct knots.
            high = low + max(1, abs(np.spacing(low)))
        return np.unique([low, *inner, high])

    @cached_property
    def _first_scale(self) -> tuple[Floats, Floats]:
        return self._scale(0)

    def _scale(self, dim: int) -> tuple[Floats, Floats]:
        """The distinct inputs, in the user's terms, and their places from 0 to 1."""
        scales = self._scales
        column = self._x[:, dim]
        if len(column) > _MOST_ROWS:
            # A fixed stride could fall in step with the individuals' lengths.
            fractions = even_points(_MOST_ROWS, 1)[:, 0]
            column = column[(fractions * len(column)).astype(np.int64)]
        t, counts = np.unique(column, return_counts=True)
        t = t + scales.shift[dim]
        ranks = np.cumsum(counts) - counts / 2
        by_rank = (ranks - ranks[0]) / max(ranks[-1] - ranks[0], 1)
        by_value = np.clip((t - scales.start[dim]) / scales.span[dim], 0, 1)
        return t, (by_rank + by_value) / 2
