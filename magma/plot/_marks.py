"""Curves, bands and one individual's points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._individuals import Rows
from ._scales import Floats
from ._style import BLACK, GREY, VERMILION, thinned_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Several for each pixel of a wide figure.
_MOST_VERTICES = 5_000

# They differ in shape as well as in colour.
_POINT_STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": BLACK, "marker": "o", "markersize": 5.5},
    "held out": {"color": VERMILION, "marker": "D", "markersize": 5.5},
}


def curve_order(x: Floats) -> Rows:
    """The places of the points to draw, from left to right; evenly thinned if they are many."""
    order = np.argsort(x, kind="stable")
    if len(x) <= _MOST_VERTICES:
        return order
    return order[np.linspace(0, len(x) - 1, _MOST_VERTICES).round().astype(np.intp)]


def draw_curve(ax: Axes, x: Floats, y: Floats, label: str, **style: Any) -> None:
    order = curve_order(x)
    if x.min() == x.max():  # a line of no length would be invisible
        style |= {"marker": "s", "linestyle": "none"}
    if label:
        label = thinned_label(label, len(order), len(x), "inputs")
    style = {"linewidth": 2, "zorder": 3, **style}
    ax.plot(x[order], y[order], label=label, **style)


def draw_band(
    ax: Axes, x: Floats, lower: Floats, upper: Floats, label: str, colour: Any = GREY
) -> None:
    order = curve_order(x)
    if len(x) and x.min() == x.max():
        ax.vlines(x[0], lower[0], upper[0], color=(colour, 0.3), linewidth=10, label=label)
        return
    ax.fill_between(
        x[order],
        lower[order],
        upper[order],
        facecolor=(colour, 0.28),
        edgecolor=(colour, 0.8),  # keeps the band distinct over dense training data
        linewidth=0.6,
        label=label,
        zorder=2,
    )


def draw_points(ax: Axes, x: Floats, y: Floats, role: str, label: str | None = None) -> None:
    """Observed or held-out points, which by default are labelled so."""
    order = curve_order(x)
    ax.plot(
        x[order],
        y[order],
        linestyle="none",
        markeredgecolor="white",
        markeredgewidth=0.6 if len(x) <= 500 else 0,  # in a crowd, edges would cover the points
        label=thinned_label(label or role, len(order), len(x), "rows"),
        zorder=4,
        **_POINT_STYLES[role],
    )
