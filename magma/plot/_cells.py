"""Points gathered into the cells of an image, which draws quickly however many they are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._scales import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More markers than this are slow to draw, and hide each other.
MOST_MARKERS = 30_000


def draw_counts(ax: Axes, x: Floats, y: Floats, **style: Any) -> Any:
    """An image of the number of points in each cell, on a logarithmic scale."""
    from matplotlib.colors import LogNorm

    x_edges, y_edges = _edges(x, 200), _edges(y, 150)
    counts = _sums(x, y, None, x_edges, y_edges)
    norm = LogNorm(1, max(counts.max(), 10))
    return ax.pcolorfast(x_edges, y_edges, np.ma.masked_equal(counts, 0), norm=norm, **style)


def draw_averages(ax: Axes, x: Floats, y: Floats, values: Floats, **style: Any) -> Any:
    """An image of the mean value in each cell."""
    # About ten points to a cell, so that few cells are empty by chance.
    n_cells = min(int(np.sqrt(len(x) / 10)) + 1, 200)
    x_edges, y_edges = _edges(x, n_cells), _edges(y, n_cells)
    counts = np.ma.masked_equal(_sums(x, y, None, x_edges, y_edges), 0)
    return ax.pcolorfast(x_edges, y_edges, _sums(x, y, values, x_edges, y_edges) / counts, **style)


def edges_around(centres: Floats) -> Floats:
    """The edges of cells around ascending, distinct centres."""
    if len(centres) == 1:
        return centres[0] + np.array([-1.0, 1.0]) * max(0.5, 1e-9 * abs(centres[0]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _edges(positions: Floats, n_cells: int) -> Floats:
    # Rounded values would fall unevenly into equal cells, and show as stripes.
    distinct = pd.unique(positions)
    if len(distinct) <= 20 * n_cells:
        distinct = np.sort(distinct)
        steps = np.diff(distinct)
        if len(distinct) == 1 or steps.max() <= 10 * steps.min():
            edges = edges_around(distinct)
            return np.append(edges[: -1 : max(len(distinct) // n_cells, 1)], edges[-1])
    return np.linspace(positions.min(), positions.max(), n_cells + 1)


def _sums(x: Floats, y: Floats, weights: Floats | None, x_edges: Floats, y_edges: Floats) -> Any:
    shape = (len(y_edges) - 1, len(x_edges) - 1)
    cells = np.searchsorted(y_edges[1:-1], y) * shape[1] + np.searchsorted(x_edges[1:-1], x)
    return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
