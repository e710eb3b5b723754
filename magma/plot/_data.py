"""The picture of a table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import DataError, tidy_table
from ._backdrop import draw_dots
from ._cells import MOST_MARKERS, draw_counts
from ._scales import Floats, input_names, set_up_curve_axes, set_up_map_axes
from ._style import LINE_COLOURS, add_colorbar, add_legend, axes_or_new, literal
from ._surface import draw_scattered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines than this are a tangle.
_MOST_LINES = 50


def data(
    table_or_model: Any,
    *,
    id_col: Hashable = "ID",
    input_col: Any = "Input",
    output_col: Hashable = "Output",
    ax: Axes | None = None,
) -> Axes:
    """Draw observations, coloured by individual; with two inputs, by output.

    Up to 50 individuals are joined by lines. More than 30,000 rows are drawn as an image.

    Parameters
    ----------
    table_or_model : table or fitted model
        A model stands for its training data, and knows its own column names.
    id_col, input_col, output_col : column names
        Those of a table. `input_col` may be a list of two.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if hasattr(type(table_or_model), "training_data"):
        model = table_or_model
        id_col, input_col, output_col = model.id_col_, model.input_col_, model.output_col_
        table = model.training_data()
        if table is None:
            raise DataError("this model was saved with include_data=False: it has no data to draw")
    else:
        table = tidy_table(
            table_or_model, id_col=id_col, input_col=input_col, output_col=output_col
        )
    names, outputs = input_names(input_col), table[output_col].to_numpy()
    owners, ids = pd.factorize(table[id_col])
    ax = axes_or_new(ax)
    ax.set_title(f"{_counted(len(ids), 'individual')}, {_counted(len(table), 'observation')}")
    if len(names) == 2:
        scales = set_up_map_axes(ax, names, [table[name] for name in names])
        x, y = (scale.positions(table[scale.name]) for scale in scales)
        draw_scattered(ax, x, y, outputs, literal(output_col), "viridis")
        return ax

    inputs = table[names[0]]
    x = set_up_curve_axes(ax, names[0], inputs, output_col).positions(inputs)
    if len(table) > MOST_MARKERS:
        add_colorbar(ax, draw_counts(ax, x, outputs, cmap="viridis"), "observations in each cell")
    elif len(ids) > _MOST_LINES:
        draw_dots(ax, x, outputs, owners, LINE_COLOURS[:-1], opacity=1.0)
    else:
        _draw_lines(ax, x, outputs, owners, [literal(f"{id_col} {id}") for id in ids])
    return ax


def _draw_lines(ax: Axes, x: Floats, y: Floats, owners: Any, labels: list[str]) -> None:
    has_own_colour = len(labels) <= len(LINE_COLOURS)
    for owner, label in enumerate(labels):
        rows = np.flatnonzero(owners == owner)
        ax.plot(
            x[rows],
            y[rows],
            color=LINE_COLOURS[owner % len(LINE_COLOURS)],
            marker="o",
            markersize=3,
            linewidth=0.8,
            alpha=0.8,
            label=label if has_own_colour else None,
        )
    add_legend(ax)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
