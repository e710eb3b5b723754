"""The user's text on a picture: never a formula, and never wider than its place."""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

from .._errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The setting that gives each place its font's size, and the fraction of the axes that it may span.
_PLACES: dict[str, tuple[Any, float]] = {
    "title": ("axes.titlesize", 0.85),
    "x": ("axes.labelsize", 0.85),
    "y": ("axes.labelsize", 0.85),
    "legend": ("font.size", 0.5),
}
_MOST_LINES = 2
_MOST_LETTERS = 400


def fitted(text: Any, ax: Axes, place: str) -> str:
    """Text for one of `_PLACES`, wrapped, and cut in the middle if two lines cannot hold it."""
    from matplotlib import rcParams

    setting, fraction = _PLACES[place]
    side = ax.bbox.height if place == "y" else ax.bbox.width
    room = fraction * side * 72 / ax.figure.dpi
    whole = printable(" ".join(str(text).split()))
    length, size = min(len(whole), _MOST_LETTERS), rcParams[setting]
    while (lines := _wrapped(_shortened(whole, length), room, size)) is None and length:
        length = length * 9 // 10
    shown = "\n".join(lines or [])
    if place == "legend" and shown.startswith("_"):  # which would keep it out of the legend
        shown = " " + shown
    return shown.replace("$", r"\$") if rcParams["text.parse_math"] else shown


def _shortened(text: str, length: int) -> str:
    """Long names tend to differ at their ends, and to close with their units."""
    tail = length // 3
    return text if length >= len(text) else f"{text[: length - tail]}…{text[len(text) - tail :]}"


def _wrapped(text: str, room: float, size: Any) -> list[str] | None:
    """The fewest lines that are each no wider than `room` points, or None if too many."""
    width = width_of(text, size)
    if width <= room:
        return [text]
    for slack in 1.0, 0.9:
        lines = textwrap.wrap(text, max(int(slack * len(text) * room / width), 1))
        if len(lines) <= _MOST_LINES and all(width_of(line, size) <= room for line in lines):
            return lines
    return None


def width_of(text: str, size: Any) -> float:
    """In points, at a font's size."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    with warnings.catch_warnings(action="ignore"):  # of missing glyphs, which drawing reports
        return text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]
