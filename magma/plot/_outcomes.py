"""Binary outputs and counts, as heights on an axis."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import Forecast
from .._data.design import Design, design_of
from .._data.schema import Schema
from ._scales import Floats, Scale, clocks_of, set_up_curve_axes
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JITTER = 0.04


def tidied(table: Any, columns: Schema, design: Design) -> tuple[pd.DataFrame, Design]:
    """A tidy table whose two texts, if its outputs are such, are 0 and 1. It keeps any exposures
    or trials."""
    sizes = Design(exposure_col=design.exposure_col, trials_col=design.trials_col)
    schema = replace(columns, design=replace(sizes, outcome="any", labels=design.labels))
    schema, panel = schema.learn(table)
    return replace(schema, design=sizes).to_frame(panel), schema.design


def as_heights(table: pd.DataFrame, name: Any, design: Design) -> Floats:
    """A tidy table's outputs as numbers, with counts for one unit of exposure or one trial."""
    outputs = table[name]
    if design.labels and outputs.dtype.kind != "f":
        outputs = outputs == design.labels[1]
    if design.size_col is not None:
        outputs = outputs / table[design.size_col]
    return outputs.to_numpy(dtype=np.float64)


def training_rows(model: Any) -> pd.DataFrame | None:
    """With heights for outputs."""
    table, name = model.training_data(), model.output_col_
    if table is not None:
        table[name] = as_heights(table, name, design_of(model))
    return table


def jittered(y: Floats, design: Design) -> Floats:
    """Binary outputs would all hide behind one another."""
    if not design.is_binary:
        return y
    return y + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(y))


def output_label(name: Any, design: Design) -> str:
    if design.is_binary:
        return f"probability that {name} is {design.labels[1] if design.labels else 1}"
    return str(name) if design.size_col is None else f"{name} per unit of {design.size_col}"


def spread_label(name: Any, design: Design) -> str:
    return f"standard deviation of {name if design.is_binary else output_label(name, design)}"


def label_rows(ax: Axes, name: Any, design: Design) -> None:
    """The vertical axis, for the rows themselves."""
    if design.is_binary:
        ax.set_yticks([0, 1], [fitted(text, ax, "legend") for text in design.labels or (0, 1)])
    else:
        ax.set_ylabel(fitted(output_label(name, design), ax, "y"))


def as_drawn(forecast: Forecast) -> Forecast:
    """A binary output's own interval nearly always runs from 0 to 1, so its probability is."""
    return forecast._curves() if design_of(forecast).is_binary else forecast


def sizes_of(forecast: Forecast) -> Floats | float:
    """Each row's exposure or trials, by which its counts are divided to be drawn."""
    sizes = forecast._layout.sizes
    return 1.0 if sizes is None else sizes


def set_up_axes(ax: Axes, source: Any, name: Any, inputs: Any) -> Scale:
    """For the curves of a model or a forecast."""
    output, design = source._schema.output_col, design_of(source)
    scale = set_up_curve_axes(ax, name, inputs, output, clocks_of(source))
    ax.set_ylabel(fitted(output_label(output, design), ax, "y"))
    return scale
