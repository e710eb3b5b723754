"""Maps over two inputs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import Forecast
from ._cells import MOST_MARKERS, draw_averages, edges_around
from ._individuals import choose, observations
from ._legend import add_legend
from ._marks import draw_points
from ._scales import Floats, clocks_of, columns_of, input_names, set_up_map_axes
from ._style import add_colorbar, axes_or_new
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOUR_MAPS = {"mean": "viridis", "std": "cividis"}


def surface(
    forecast: Forecast,
    *,
    value: str = "mean",
    given: Any = None,
    held_out: Any = None,
    id: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one individual's forecast over two inputs, as a map.

    Inputs that fill a lattice, in any order, become cells. Scattered ones become dots.

    Parameters
    ----------
    forecast : Forecast
        From a model with two input columns.
    value : "mean" or "std"
        What the colours show.
    given, held_out : table, optional
        The places of the individual's rows are marked.
    id : optional
        Whom to draw. By default the first individual, and the title says so.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> table["Dose"] = table.index % 3
    >>> model = magma.Magma("eq").fit(table, input_col=["Input", "Dose"])
    >>> lattice = [(time, dose) for time in range(11) for dose in range(3)]
    >>> magma.plot.surface(model.predict(lattice)).get_ylabel()
    'Dose'
    """
    if value not in _COLOUR_MAPS:
        raise ValueError(f"value must be 'mean' or 'std', not {value!r}")
    individual, names = choose(forecast, id), input_names(forecast.input_col)
    if len(names) != 2:
        raise ValueError("a map needs two inputs, and this forecast has one: use plot.forecast")
    points = {
        "observed": observations(given, forecast, individual),
        "held out": observations(held_out, forecast, individual),
    }
    columns = columns_of(individual.forecast.inputs)
    values = getattr(individual.forecast, value)

    ax = axes_or_new(ax)
    across, up = set_up_map_axes(ax, names, columns)
    x, y = across.positions(columns[0]), up.positions(columns[1])
    label, colour_map = f"{forecast.output_col}: {value}", _COLOUR_MAPS[value]
    lattice, clock = _as_lattice(x, y, values), forecast.output_col in clocks_of(forecast)
    if lattice is None:
        draw_scattered(ax, x, y, values, label, colour_map, clock)
    else:
        add_colorbar(ax, ax.pcolorfast(*lattice, cmap=colour_map), label, clock)
    for role, table in points.items():
        if table is not None:
            draw_points(ax, across.positions(table[names[0]]), up.positions(table[names[1]]), role)
    if individual.title:
        ax.set_title(fitted(individual.title, ax, "title"))
    add_legend(ax)
    return ax


def draw_scattered(
    ax: Axes, x: Floats, y: Floats, values: Floats, label: str, colour_map: str, clock: bool
) -> None:
    """Dots coloured by value, or their averages in cells if they are many; and the colours' key."""
    if len(x) > MOST_MARKERS:
        image = draw_averages(ax, x, y, values, cmap=colour_map)
        add_colorbar(ax, image, f"{label} (average in each cell)", clock)
        return
    size = float(np.clip(40_000 / len(x), 4, 120))
    dots = ax.scatter(x, y, size, values, cmap=colour_map, linewidths=0, rasterized=len(x) > 2_000)
    add_colorbar(ax, dots, label, clock)


def _as_lattice(x: Floats, y: Floats, values: Floats) -> tuple[Floats, Floats, Floats] | None:
    """The cells' edges and values, if the points fill most of a lattice."""
    (xs, columns), (ys, rows) = (np.unique(along, return_inverse=True) for along in (x, y))
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) >= 2 * len(x):
        return None
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[rows, columns] = values
    return edges_around(xs), edges_around(ys), cells
