"""Binary outputs and counts, as heights on an axis."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data.design import PLAIN, Design, design_of
from .._data.schema import Schema
from ._scales import Floats, Scale, clocks_of, set_up_curve_axes
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JITTER = 0.04


def tidied(table: Any, columns: Schema, design: Design) -> tuple[pd.DataFrame, Design]:
    """A tidy table whose two texts, if its outputs are such, are 0 and 1."""
    schema = replace(columns, design=Design(outcome="any", labels=design.labels))
    schema, panel = schema.learn(table)
    return replace(schema, design=PLAIN).to_frame(panel), schema.design


def training_rows(model: Any) -> pd.DataFrame | None:
    """With numbers for outputs. Counts are for one unit of exposure, as the mean process is."""
    table, design, name = model.training_data(), design_of(model), model.output_col_
    if table is not None and design.labels:
        table[name] = (table[name] == design.labels[1]).astype(np.float64)
    if table is not None and design.exposure_col is not None:
        table[name] /= table[design.exposure_col]
    return table


def jittered(y: Floats, design: Design) -> Floats:
    """Binary outputs would all hide behind one another."""
    if design.outcome != "binary":
        return y
    return y + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(y))


def output_label(name: Any, design: Design, is_rate: bool = True) -> str:
    if design.outcome == "binary":
        return f"probability that {name} is {design.labels[1] if design.labels else 1}"
    is_rate &= design.exposure_col is not None
    return f"{name} per unit of {design.exposure_col}" if is_rate else str(name)


def set_up_axes(ax: Axes, source: Any, name: Any, inputs: Any, is_rate: bool = True) -> Scale:
    """For the curves of a model or a forecast."""
    output, design = source._schema.output_col, design_of(source)
    scale = set_up_curve_axes(ax, name, inputs, output, clocks_of(source))
    ax.set_ylabel(fitted(output_label(output, design, is_rate), ax, "y"))
    return scale
