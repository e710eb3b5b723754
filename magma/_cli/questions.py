"""The further columns that `magma predict` can add: centiles, and chances of crossing."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._io.marks import is_clock, mark_clocks


def check(options: Namespace) -> None:
    if options.below and options.crossing is None:
        raise ValueError("--below needs --crossing VALUE")


def check_for_several(options: Namespace, in_folders: bool) -> None:
    if in_folders:
        raise ValueError("several outputs cannot be combined with a folder, or with --scheduler")
    for flag in ("cdf", "crossing"):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} takes a value of one output, and this model has several")


def add_columns(
    table: pd.DataFrame, forecast: Any, options: Namespace, outputs: pd.Series | None
) -> None:
    """Add to a forecast's table. `outputs` are those in the --at file, if --cdf names them."""
    if options.centiles:
        names = [f"centile_{centile:g}" for centile in options.centiles]
        timed = [name for name in table.columns if is_clock(table, name)]
        if table.columns[-1] in timed:  # The centiles are times if the upper limit is one.
            timed += names
        levels = [centile / 100 for centile in options.centiles]
        each = forecast.values() if isinstance(forecast, Mapping) else [forecast]
        quantiles = np.hstack([own.quantile(levels) for own in each])
        for name, values in zip(names, quantiles, strict=True):
            _add(table, name, values)
        if timed:
            mark_clocks(table, timed)
    if outputs is not None:
        _add(table, "cdf", forecast.cdf(outputs.tolist() * (len(forecast) // len(outputs))))
    elif options.cdf is not None:
        _add(table, "cdf", forecast.cdf(_as_output("--cdf", options.cdf, forecast)))
    if options.crossing is not None:
        value = _as_output("--crossing", options.crossing, forecast)
        _add(table, "crossing", forecast.crossing(value, options.below))


def _as_output(flag: str, text: str, forecast: Any) -> Any:
    try:
        return forecast._outputs(text, flag)
    except DataError:
        raise ValueError(
            f"{flag} must be a value of {forecast.output_col!r}, such as 60 or 1:00.0, not {text!r}"
        ) from None


def _add(table: pd.DataFrame, name: str, values: Any) -> None:
    """As with the other results, an ID or an input of the same name keeps it."""
    table[f"forecast_{name}" if name in table else name] = values
