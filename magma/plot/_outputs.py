"""Several outputs, each in a panel of its own."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numpy as np

from .. import Forecast, Forecasts
from .._data.output_columns import about
from .._errors import import_extra
from ._text import fitted

Draw = TypeVar("Draw", bound=Callable[..., Any])

_TABLES = ("given", "held_out")
_PANEL_INCHES = (4.8, 3.4)


def in_panels(draw: Draw) -> Draw:
    """Let a picture of one output take `Forecasts`, or a model of several outputs. `ax` then has
    axes for each output, and so has the result."""

    @functools.wraps(draw)
    def either(*arguments: Any, **options: Any) -> Any:
        subject = arguments[0] if arguments else None
        several = getattr(options.get("model", subject), "_several", None)
        if isinstance(subject, Forecasts):
            subjects, columns = list(subject.values()), subject._columns
        elif several is None:
            return draw(*arguments, **options)
        elif isinstance(subject, Forecast):
            output = _place_of(subject, several)
            return draw(*arguments, **_for_each(options, several.columns, several.schemas)[output])
        else:
            subjects, columns = several.views, several.columns

        own_options = _for_each(options, columns, [each._schema for each in subjects])
        axes = _axes_for(len(subjects), options.get("ax"))
        for name, each, own, ax in zip(columns.names, subjects, own_options, axes, strict=True):
            with about(name):
                draw(each, *arguments[1:], **own | {"ax": ax})
            _name_panel(ax, name, columns.value_cols, is_first=ax is axes[0])
        return axes

    return cast(Draw, either)


def _place_of(forecast: Forecast, several: Any) -> int:
    """In a long table the outputs share their column, so only the schema itself tells."""
    value_cols = several.columns.value_cols
    if len(value_cols) > 1 and forecast.output_col in value_cols:
        return int(value_cols.index(forecast.output_col))
    for place, schema in enumerate(several.schemas):
        if schema is forecast._schema:
            return place
    raise ValueError("the forecast is not of one of this model's outputs: leave out `model`")


def _for_each(options: dict[str, Any], columns: Any, schemas: list[Any]) -> list[dict[str, Any]]:
    """The options for each output, with only its own part of the model and of any tables."""
    own = [dict(options) for _ in schemas]
    if (several := getattr(options.get("model"), "_several", None)) is not None:
        for each, view in zip(own, several.views, strict=True):
            each["model"] = view
    for role in _TABLES:
        if options.get(role) is not None:
            for each, table in zip(own, columns.tables(options[role], schemas), strict=True):
                each[role] = table
    return own


def _axes_for(count: int, given: Any) -> Any:
    if given is not None:
        axes = np.ravel(given)
        if len(axes) != count:
            raise ValueError(f"ax must hold axes for each of the {count} outputs, not {len(axes)}")
        return axes
    pyplot = import_extra("matplotlib.pyplot", "plot", "plotting")
    n_columns = math.ceil(math.sqrt(count))
    n_rows = math.ceil(count / n_columns)
    width, height = _PANEL_INCHES
    figure = pyplot.figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)])


def _name_panel(ax: Any, name: Hashable, value_cols: list[Hashable], is_first: bool) -> None:
    """The panels' legends are all alike, so the first serves for them all."""
    if ax.get_ylabel() != str(name):
        is_output = ax.get_ylabel() in map(str, value_cols)
        if is_output:
            ax.set_ylabel(fitted(str(name), ax, "y"))
        else:
            ax.set_title(fitted(f"{name}: {ax.get_title()}".removesuffix(": "), ax, "title"))
    if not is_first and ax.get_legend() is not None:
        ax.get_legend().remove()
