"""The covariates' effects, with their intervals and tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.uncertainty import satterthwaite
from .._passes.nearby import nearby_models

_LEVEL = 0.95


def effects(model: FittedModel) -> dict[str, Any]:
    """The columns of `effects_`."""
    from scipy.special import stdtr, stdtrit

    terms, scale = model.schema.design.terms, scale_of(model)
    estimate, variance = _moments(model)
    from_stretch = (model.stretch_error * estimate) ** 2
    df = np.full(len(terms), np.inf)
    if terms and (nearby := nearby_models(model)):
        df = satterthwaite(np.array([_moments(each)[1] for each in nearby]) + from_stretch)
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
    if scale.startswith("log"):
        with np.errstate(over="ignore"):  # A covariate's unit may be far beyond its range.
            columns["ratio"] = np.exp(estimate)
            columns["ratio_lower"] = np.exp(columns["lower"])
            columns["ratio_upper"] = np.exp(columns["upper"])
    return columns


def scale_of(model: FittedModel) -> str:
    """The scale on which effects add."""
    transform = model.outputs.transform
    if model.outputs.likelihood.is_discrete:
        return {"logit": "log odds", "log": "log rate"}[transform.name]
    return "output" if transform.is_identity else str(transform)


def _moments(model: FittedModel) -> tuple[Floats, Floats]:
    """The effects lie after the level, and before any contrasts' coefficients."""
    moments = model.posteriors[0].effects[1 : 1 + len(model.schema.design.terms)]
    return moments[:, 0].copy(), np.sum(moments[:, 1:] ** 2, axis=1)
