"""Legends and labels, which lie outside the axes so that they hide nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ._scales import Floats
from ._text import width_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = "small"
# In multiples of the font's size: a key with its gaps, and the height of a line of text.
_KEY_WIDTH = 3.8
_LINE_HEIGHT = 1.25
_LEADER = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (0, 0.5), "shrinkA": 0, "shrinkB": 0}


def add_legend(ax: Axes) -> None:
    """Below the axes, in as many columns as fit."""
    from matplotlib.transforms import offset_copy

    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    earlier_depth = _depth_of_legend(ax)
    whole_figure = ax.figure.figure  # which differs for the axes of a subfigure
    below_the_label = offset_copy(ax.transAxes, whole_figure, y=-_depth_of_axis(ax), units="points")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below_the_label,
        ncols=_columns_that_fit(ax, labels),
        fontsize=_SIZE,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handlelength=1.8,
    )
    if whole_figure.get_layout_engine() is None:
        _make_room(ax, _depth_of_legend(ax) - earlier_depth)


def label_line_ends(ax: Axes, ends: Floats, labels: list[str], colours: list[str]) -> None:
    """Name some lines in the right margin, each as near the height of its end as the others let
    it be, with a thin line to that end. Call this once the axes have their limits."""
    from matplotlib.transforms import offset_copy
    from scipy.optimize import isotonic_regression

    bottom, top = ax.get_ylim()
    gap = 1.1 * _LINE_HEIGHT * _points(_SIZE) * (top - bottom) / _in_points(ax, ax.bbox.height)
    order = np.argsort(ends, kind="stable")
    # Less these steps, heights that are a gap apart are just heights that never fall.
    steps = gap * np.arange(len(order))
    heights = isotonic_regression(ends[order] - steps).x
    heights = np.minimum(np.maximum(heights, bottom), top - steps[-1]) + steps
    at_the_edge = ax.get_yaxis_transform()
    in_the_margin = offset_copy(at_the_edge, ax.figure.figure, x=10, units="points")
    for line, height in zip(order, heights, strict=True):
        ax.annotate(
            labels[line],
            (1, ends[line]),
            (1, height),
            xycoords=at_the_edge,
            textcoords=in_the_margin,
            arrowprops=_LEADER | {"color": colours[line]},
            annotation_clip=False,
            color=colours[line],
            fontsize=_SIZE,
            va="center",
        )


def _columns_that_fit(ax: Axes, labels: list[str]) -> int:
    """The fewest columns that give the fewest rows."""
    key = _KEY_WIDTH * _points(_SIZE)
    widths = [key + max(width_of(line, _SIZE) for line in each.split("\n")) for each in labels]
    for n_rows in range(1, len(labels)):
        n_columns = -(-len(labels) // n_rows)
        needed = sum(column.max() for column in np.array_split(widths, n_columns))
        if needed <= _in_points(ax, ax.bbox.width):
            return n_columns
    return 1


def _depth_of_axis(ax: Axes) -> float:
    """The points below the axes that their ticks and their label take."""
    from matplotlib import rcParams

    ticks = rcParams["xtick.major.size"] + rcParams["xtick.major.pad"]
    ticks += _LINE_HEIGHT * _points(rcParams["xtick.labelsize"])
    n_lines = ax.get_xlabel().count("\n") + 1
    return ticks + ax.xaxis.labelpad + n_lines * _LINE_HEIGHT * _points(rcParams["axes.labelsize"])


def _depth_of_legend(ax: Axes) -> float:
    """In pixels, with a margin of one line."""
    legend = ax.get_legend()
    if legend is None:
        return 0.0
    return legend.get_window_extent().height + _points(_SIZE) * ax.figure.dpi / 72


def _make_room(ax: Axes, pixels: float) -> None:
    """A figure without a layout engine would cut the legend off. So the axes give up the room for
    it, as they do for a colour bar."""
    left, bottom, width, height = ax.get_position().bounds
    taken = min(pixels / ax.figure.bbox.height, height / 2)
    ax.set_position((left, bottom + taken, width, height - taken))
    ax.set_in_layout(True)  # which set_position turns off, though tight_layout may yet be called


def _in_points(ax: Axes, pixels: float) -> float:
    return pixels * 72 / ax.figure.dpi


def _points(size: str | float) -> float:
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()
