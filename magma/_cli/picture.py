"""A figure of the first few individuals of a forecast."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import magma

from .._errors import import_extra
from .._io.atomic import atomic_path

MOST_PANELS = 4
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp")


def check_picture(path: str) -> None:
    """Refuse an unknown format, and say what to install if matplotlib is missing."""
    if _format(path) not in _FORMATS:
        raise ValueError(f"{path}: a picture's name must end in one of .{', .'.join(_FORMATS)}")
    import_extra("matplotlib", "plot", "Drawing a picture")


def draw(path: str, forecast: magma.Forecast, title: str | None = None, **layers: Any) -> bytes:
    """The content of a picture's file. `layers` go to `magma.plot.forecast`."""
    from matplotlib.figure import Figure

    individuals = pd.unique(forecast.ids)
    shown = individuals[:MOST_PANELS]
    if title is None and len(shown) < len(individuals):
        title = f"The first {len(shown)} of {len(individuals):,} individuals"
    n_columns = min(len(shown), 2)
    n_rows = -(-len(shown) // n_columns)
    content = io.BytesIO()
    figure = Figure(figsize=(6.4 * n_columns, 4.2 * n_rows), layout="constrained")
    for place, individual in enumerate(shown, start=1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        magma.plot.forecast(forecast, id=individual, ax=axes, **layers)
    if title:
        figure.suptitle(title)
    figure.savefig(content, format=_format(path), dpi=120)
    return content.getvalue()


@contextmanager
def saving(path: str, content: bytes) -> Iterator[None]:
    """Write a picture, which takes its place only if the block succeeds too."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)
        yield


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()
