"""Axes, colours and the words of labels."""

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


def interval_label(level: float, simultaneous: bool = False) -> str:
    return f"{100 * level:.10g}% {'simultaneous band' if simultaneous else 'interval'}"


def thinned_label(label: str, shown: int, total: int, things: str) -> str:
    return label if shown == total else f"{label} ({shown:,} of {total:,} {things})"


def add_colorbar(ax: Axes, artist: Any, label: str, clock: bool = False) -> None:
    bar = ax.figure.colorbar(artist, ax=ax, label=fitted(label, ax, "y"))
    if clock:
        show_clock(bar.ax.yaxis)
