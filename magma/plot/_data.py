"""The picture of a table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import DataError
from .._data.design import PLAIN, design_of
from .._data.schema import Schema
from .._io.marks import is_clock
from ._backdrop import draw_dots
from ._cells import MOST_MARKERS, draw_counts
from ._individuals import name_of, owners_of
from ._outcomes import jittered, label_rows, tidied, training_rows
from ._scales import Floats, input_names, set_up_curve_axes, set_up_map_axes
from ._style import LINE_COLOURS, add_colorbar, add_legend, axes_or_new
from ._surface import draw_scattered
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines than this are a tangle.
_MOST_LINES = 50


def data(
    table_or_model: Any,
    *,
    id_col: Any = "ID",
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
        Those of a table. `id_col` may be a list, and `input_col` a list of two.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> magma.plot.data(table).get_title()
    '10 individuals, 80 observations'
    """
    if hasattr(type(table_or_model), "training_data"):
        model = table_or_model
        id_col, input_col, output_col = model.id_col_, model.input_col_, model.output_col_
        table, design = training_rows(model), design_of(model)
        if table is None:
            raise DataError(
                "this model has no data to draw: it was saved with include_data=False, or fitted "
                "by magma.distributed"
            )
    else:
        table, design = tidied(table_or_model, Schema.named(id_col, input_col, output_col), PLAIN)
    names, outputs = input_names(input_col), table[output_col].to_numpy()
    owners, ids = owners_of(table, id_col)
    ax = axes_or_new(ax)
    title = f"{_counted(len(ids), 'individual')}, {_counted(len(table), 'observation')}"
    ax.set_title(fitted(title, ax, "title"))
    clocks = [name for name in (*names, output_col) if is_clock(table, name)]
    if len(names) == 2:
        scales = set_up_map_axes(ax, names, [table[name] for name in names])
        x, y = (scale.positions(table[scale.name]) for scale in scales)
        draw_scattered(ax, x, y, outputs, str(output_col), "viridis", output_col in clocks)
        return ax

    inputs = table[names[0]]
    x = set_up_curve_axes(ax, names[0], inputs, output_col, clocks).positions(inputs)
    outputs = jittered(outputs, design)
    label_rows(ax, output_col, design)
    if len(table) > MOST_MARKERS:
        add_colorbar(ax, draw_counts(ax, x, outputs, cmap="viridis"), "observations in each cell")
    elif len(ids) > _MOST_LINES:
        draw_dots(ax, x, outputs, owners, LINE_COLOURS[:-1], opacity=1.0)
    else:
        _draw_lines(ax, x, outputs, owners, [name_of(id_col, id) for id in ids])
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
            label=fitted(label, ax, "legend") if has_own_colour else None,
        )
    add_legend(ax)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
