"""Axes, colours, text and legends."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import import_extra
from ._scales import show_clock
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLACK, BLUE, VERMILION = "#000000", "#0072B2", "#D55E00"
ORANGE, GREEN, PURPLE, SKY, YELLOW = "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#F0E442"
GREY = "#777777"

# The colours of a forecast and of its held-out points come late, so they rarely mean two things.
BACKDROP_COLOURS = (ORANGE, GREEN, PURPLE, SKY)
GROUP_COLOURS = (*BACKDROP_COLOURS, BLUE, VERMILION, BLACK, YELLOW)
LINE_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "plotting")
    return pyplot.subplots(layout="constrained")[1]


def cluster_colours(count: int) -> list[Any]:
    """One colour for each cluster, never repeated."""
    if count <= len(GROUP_COLOURS):
        return list(GROUP_COLOURS[:count])
    from matplotlib import colormaps

    return list(map(tuple, colormaps["viridis"](np.linspace(0, 0.95, count))))


def interval_label(level: float) -> str:
    return f"{100 * level:.10g}% interval"


def thinned_label(label: str, shown: int, total: int, things: str) -> str:
    return label if shown == total else f"{label} ({shown:,} of {total:,} {things})"


def add_colorbar(ax: Axes, artist: Any, label: str, clock: bool = False) -> None:
    bar = ax.figure.colorbar(artist, ax=ax, label=fitted(label, ax, "y"))
    if clock:
        show_clock(bar.ax.yaxis)


def add_legend(ax: Axes) -> None:
    """A legend in the corner where it hides the least of the lines, bands and markers.

    matplotlib's own choice would dodge the faint training data, at the forecast's expense.
    """
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    from matplotlib.collections import PolyCollection

    ax.autoscale_view()
    to_fractions = ax.transData + ax.transAxes.inverted()
    drawn = [np.empty((0, 2)), *(np.asarray(line.get_xydata()) for line in ax.lines)]
    bands = [band for band in ax.collections if isinstance(band, PolyCollection)]
    drawn += [np.asarray(path.vertices) for band in bands for path in band.get_paths()]
    # Each line counts alike, so that a few observations matter as much as a dense curve.
    weights = np.concatenate([np.full(len(part), 1 / max(len(part), 1)) for part in drawn])
    x, y = to_fractions.transform(np.concatenate(drawn)).T
    lines = "\n".join(labels).splitlines()
    width, height = 0.12 + 0.013 * max(map(len, lines)), 0.04 + 0.048 * len(lines)
    left, right, lower, upper = x < width, x > 1 - width, y < height, y > 1 - height
    corners: dict[Any, Any] = {
        "upper right": upper & right,
        "upper left": upper & left,
        "lower right": lower & right,
        "lower left": lower & left,
    }
    corner = min(corners, key=lambda name: weights[corners[name]].sum())
    ax.legend(loc=corner, fontsize="small", framealpha=0.9)
