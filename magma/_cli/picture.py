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


def draw(path: str, forecast: Any, title: str | None = None, **layers: Any) -> bytes:
    """The content of a picture's file. `layers` go to `magma.plot.forecast`. With several outputs,
    each individual has a row of panels."""
    from matplotlib.figure import Figure

    is_several = isinstance(forecast, magma.Forecasts)
    individuals = pd.unique((next(iter(forecast.values())) if is_several else forecast).ids)
    n_outputs = len(forecast) if is_several else 1
    shown = individuals[: MOST_PANELS if n_outputs <= MOST_PANELS else 1]
    if title is None and len(shown) < len(individuals):
        title = f"The first {len(shown)} of {len(individuals):,} individuals"
    n_panels = len(shown) * n_outputs
    n_columns = min(n_outputs, MOST_PANELS) if is_several else min(n_panels, 2)
    n_rows = -(-n_panels // n_columns)
    content = io.BytesIO()
    figure = Figure(figsize=(6.4 * n_columns, 4.2 * n_rows), layout="constrained")
    for place, individual in enumerate(shown):
        panels = range(place * n_outputs + 1, (place + 1) * n_outputs + 1)
        axes: Any = [figure.add_subplot(n_rows, n_columns, panel) for panel in panels]
        magma.plot.forecast(forecast, id=individual, ax=axes if is_several else axes[0], **layers)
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
