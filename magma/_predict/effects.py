"""The covariates' effects, with their intervals and tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.uncertainty import satterthwaite
from .._passes.nearby import nearby_models

_LEVEL = 0.95
_SCALES_WITH_RATIOS = ("log", "log odds", "log rate")


def effects(model: FittedModel) -> dict[str, Any]:
    """The columns of `effects_`. Each of several clusters has effects of its own."""
    if len(model.proportions) == 1:
        return _effects_in(model, 0)
    tables = [_effects_in(model, cluster) for cluster in model.live_clusters]
    columns = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    return columns | {"cluster": np.repeat(model.live_clusters, len(model.schema.design.terms))}


def _effects_in(model: FittedModel, cluster: int) -> dict[str, Any]:
    from scipy.special import stdtr, stdtrit

    terms = model.schema.design.terms
    scale = model.outputs.observation.scale_name(model.outputs.transform)
    estimate, variance = _moments(model, cluster)
    from_stretch = (model.stretch_error * estimate) ** 2
    df = np.full(len(terms), np.inf)
    if terms and (nearby := nearby_models(model)):
        df = satterthwaite(np.array([_moments(each, cluster)[1] for each in nearby]) + from_stretch)
    error = np.sqrt(variance + from_stretch)
    reach = stdtrit(df, (1 + _LEVEL) / 2) * error
    columns = {
        "term": np.array(terms, dtype=object),
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - reach,
        "upper": estimate + reach,
        "df": df,
        "p_value": 2 * stdtr(df, -np.abs(estimate) / error),
        "scale": np.full(len(terms), scale, dtype=object),
    }
    if scale in _SCALES_WITH_RATIOS:
        with np.errstate(over="ignore"):  # A covariate's unit may be far beyond its range.
            columns["ratio"] = np.exp(estimate)
            columns["ratio_lower"] = np.exp(columns["lower"])
            columns["ratio_upper"] = np.exp(columns["upper"])
    return columns


def _moments(model: FittedModel, cluster: int) -> tuple[Floats, Floats]:
    """The effects lie after the level, and before any contrasts' coefficients."""
    moments = model.posteriors[cluster].effects[1 : 1 + len(model.schema.design.terms)]
    return moments[:, 0].copy(), np.sum(moments[:, 1:] ** 2, axis=1)
