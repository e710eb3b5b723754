"""The picture of a table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import DataError
from .._data.design import PLAIN, Design, design_of
from .._data.frames import Frame
from .._data.levels import read_levels
from .._data.schema import Schema
from .._io.marks import is_clock
from ._backdrop import draw_dots
from ._cells import MOST_MARKERS, draw_counts
from ._individuals import name_of, owners_of
from ._legend import add_legend
from ._marks import curve_order
from ._outcomes import jittered, label_rows, tidied, training_rows
from ._outputs import in_panels
from ._scales import Floats, input_names, set_up_curve_axes, set_up_map_axes
from ._style import GROUP_COLOURS, LINE_COLOURS, VERMILION, add_colorbar, axes_or_new, thinned_label
from ._surface import draw_scattered
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More individuals than this get thin, faint lines.
_MOST_BOLD = 50
_LINES_OVER_AN_IMAGE = 10


@in_panels
def data(
    table_or_model: Any,
    *,
    id_col: Any = "ID",
    input_col: Any = "Input",
    output_col: Hashable = "Output",
    ax: Axes | None = None,
) -> Axes:
    """Draw observations, coloured by individual; with two inputs, by output.

    Each individual's points are joined, unless the outputs are binary. A model with up to 8 groups
    is coloured by group. More than 30,000 rows are drawn as an image, under a few individuals.

    Parameters
    ----------
    table_or_model : table or fitted model
        A model stands for its training data, and knows its own column names.
    id_col, input_col, output_col : column names
        Those of a table. `id_col` may be a list, and `input_col` a list of two.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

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
        if not design.is_binary:
            _draw_a_few(ax, x, outputs, owners)
    elif 0 < len(design.groups) <= len(GROUP_COLOURS):
        groups = read_levels(Frame(table), design.group_col, design.groups)
        _draw_crowd(ax, x, outputs, owners, groups, GROUP_COLOURS, design)
        for group, colour in zip(design.groups, GROUP_COLOURS, strict=False):
            label = fitted(f"{design.group_col} {group}", ax, "legend")
            ax.plot([], [], "o-", color=colour, markersize=3, label=label)
    elif len(ids) > _MOST_BOLD or design.is_binary:
        _draw_crowd(ax, x, outputs, owners, owners, LINE_COLOURS[:-1], design)
    else:
        _draw_lines(ax, x, outputs, owners, [name_of(id_col, id) for id in ids])
    add_legend(ax)
    return ax


def _draw_crowd(
    ax: Axes, x: Floats, y: Floats, owners: Any, kinds: Any, colours: Any, design: Design
) -> None:
    """Each row has the colour of its kind. Lines are fainter the more they are."""
    from matplotlib.collections import LineCollection

    draw_dots(ax, x, y, kinds, colours, opacity=1.0)
    if design.is_binary:  # Lines between 0 and 1 would fill the picture, and show nothing.
        return
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    lines = LineCollection(
        np.split(np.column_stack([x, y]), starts[1:]),
        colors=[colours[kind % len(colours)] for kind in kinds[starts]],
        linewidths=0.7,
        alpha=float(np.clip(4 / np.sqrt(len(starts)), 0.08, 0.8)),
        rasterized=len(x) > 2_000,
    )
    ax.add_collection(lines)


def _draw_a_few(ax: Axes, x: Floats, y: Floats, owners: Any) -> None:
    count = owners.max() + 1
    chosen = np.random.default_rng(0).choice(count, min(count, _LINES_OVER_AN_IMAGE), replace=False)
    label = thinned_label("individuals", len(chosen), count, "at random")
    for owner in chosen:
        rows = np.flatnonzero(owners == owner)
        rows = rows[curve_order(x[rows])]
        ax.plot(x[rows], y[rows], color=VERMILION, linewidth=0.9, label=label)
        label = ""  # One key serves them all.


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


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
