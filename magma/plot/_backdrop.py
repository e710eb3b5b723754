"""The training data, faint behind a curve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import MagmaClust
from .._data.design import design_of
from .._data.frames import Frame
from .._data.levels import read_levels
from ._cells import MOST_MARKERS, draw_counts
from ._individuals import owners_of
from ._outcomes import jittered
from ._scales import Floats, Scale
from ._style import BACKDROP_COLOURS, GREY, cluster_colours, thinned_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "training data"

# Of the density. In grey it would be taken for the band.
_PALE_TINT, _TINT = "#FEFAF0", "#F3D18A"


def draw_backdrop(
    ax: Axes, model: Any, table: pd.DataFrame | None, scale: Scale, *, widen_view: bool
) -> None:
    """Draw a model's training table, coloured by individual, group or cluster.

    Without `widen_view`, the view stays on what is already drawn.
    """
    if table is None:
        return
    x, y = scale.positions(table[scale.name]), table[model.output_col_].to_numpy()
    design, groups = design_of(model), owners_of(table, model.id_col_)[0]
    y = jittered(y, design)
    colours: Any = BACKDROP_COLOURS
    is_clustered = isinstance(model, MagmaClust)
    if design.groups:
        groups = read_levels(Frame(table), design.group_col, design.groups)
        colours = cluster_colours(len(design.groups))
    if is_clustered:  # the table, like the labels, is sorted by ID
        groups, colours = model.labels_[groups], cluster_colours(model.n_clusters_)
    limits = ax.dataLim.frozen()
    if len(x) <= MOST_MARKERS or is_clustered:
        # Shuffled, so that no colour lies on top throughout.
        shown = np.random.default_rng(0).choice(len(x), min(len(x), MOST_MARKERS), replace=False)
        draw_dots(ax, x[shown], y[shown], groups[shown], colours, opacity=0.4)
        # The dots themselves are too faint to serve as a key.
        label = thinned_label(_LABEL, len(shown), len(x), "rows")
        ax.plot([], [], "o", color=GREY, alpha=0.5, markersize=3, label=label)
    else:
        _draw_density(ax, x, y, widen_view)
        ax.plot([], [], "s", color=_TINT, label=f"{_LABEL} (density)")
    if not widen_view:
        ax.dataLim.set(limits)
    ax.autoscale_view()


def draw_dots(ax: Axes, x: Floats, y: Floats, groups: Any, colours: Any, opacity: float) -> None:
    """A dot for each row, in its group's colour: smaller and fainter the more they are."""
    from matplotlib.colors import to_rgba_array

    crowding = min((500 / len(x)) ** 0.3, 1.0)
    ax.scatter(
        x,
        y,
        s=14 * crowding,
        c=to_rgba_array(colours)[groups % len(colours)],
        alpha=opacity * crowding,
        linewidths=0,
        rasterized=len(x) > 2_000,  # keeps PDF and SVG files small
        zorder=1,
    )


def _draw_density(ax: Axes, x: Floats, y: Floats, widen_view: bool) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    if not widen_view:  # spend the cells on what can be seen
        (left, right), (bottom, top) = ax.get_xbound(), ax.get_ybound()
        visible = (left <= x) & (x <= right) & (bottom <= y) & (y <= top)
        if not visible.any():
            return
        x, y = x[visible], y[visible]
    tints = LinearSegmentedColormap.from_list("tints", [_PALE_TINT, _TINT])
    image = draw_counts(ax, x, y, cmap=tints, zorder=0)
    image.sticky_edges.x.clear()
    image.sticky_edges.y.clear()
