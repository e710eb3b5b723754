"""Scoring a model's forecasts on held-out points."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.frames import Frame
from .._data.ids import Values, encode
from .._data.schema import Schema, tidy_table
from .._data.unmatched import expecting_unmatched
from .._errors import DataError, warn
from .._io.marks import rename


@dataclass(frozen=True)
class Evaluation:
    """Means over individuals of each one's mean over its forecast points.

    Attributes
    ----------
    mse : float
        The mean squared error.
    coverage : float
        The fraction of points within their 95% intervals.
    nlpd : float
        The negative log predictive density.
    table : pandas.DataFrame
        For each individual: its ID, n_observed, n_forecast, mse, coverage and nlpd.
    forecast : Forecast
        The forecasts that were scored.
    held_out : pandas.DataFrame
        Their rows of the data, in the same order.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] <= 7])
    >>> list(magma.evaluate(model, table[table["ID"] > 7]).table)
    ['ID', 'n_observed', 'n_forecast', 'mse', 'coverage', 'nlpd']
    """

    mse: float
    coverage: float
    nlpd: float
    table: Any = field(repr=False, compare=False)
    forecast: Any = field(repr=False, compare=False)
    held_out: Any = field(repr=False, compare=False)


def evaluate(
    model: Any,
    data: Any,
    *,
    observed: float = 0.8,
    id_col: Any = None,
    input_col: Any = None,
    output_col: Hashable | None = None,
) -> Evaluation:
    """Condition on each individual's first points, and score the forecasts of the rest.

    Parameters
    ----------
    model
        Anything with ``predict(at, given)`` that returns a `Forecast`.
    data : table
        Observations, best of individuals that the model was not fitted to.
    observed : float or int
        Each individual's first floor(observed · n) points are given to the model; for an int, its
        first `observed`. "First" is by the inputs, with repeated ones in a fixed random order.
        An individual with nothing left to forecast is not scored, and a warning counts them.
    id_col, input_col, output_col : column names, optional
        The names in `data`. By default, those that the model was fitted with.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] <= 7])
    >>> result = magma.evaluate(model, table[table["ID"] > 7], observed=5)
    >>> result.table["n_forecast"].tolist()
    [3, 3, 3]
    """
    import pandas as pd

    id_col = getattr(model, "id_col_", "ID") if id_col is None else id_col
    input_col = getattr(model, "input_col_", "Input") if input_col is None else input_col
    output_col = getattr(model, "output_col_", "Output") if output_col is None else output_col
    theirs = Schema.named(id_col, input_col, output_col)
    rows = tidy_table(data, id_col=id_col, input_col=input_col, output_col=output_col)
    own = _model_columns(model, theirs)
    rows = _with_ties_shuffled(rename(rows, dict(zip(theirs.names, own.names, strict=True))))
    output_col, (individuals, owner) = own.output_col, Frame(rows).ids(own.id_col)
    counts = np.bincount(owner)
    n_observed = _count_observed(observed, counts)
    n_forecast = counts - n_observed
    scored = n_forecast > 0
    if not scored.any():
        raise DataError(f"observed={observed} leaves no individual a point to forecast")
    if not scored.all():
        warn(
            f"{np.sum(~scored)} of {len(counts)} individuals have no more than {observed} points, "
            "so nothing to forecast, and are not scored"
        )

    is_held_out = np.arange(len(owner)) >= (np.cumsum(counts) - n_forecast)[owner]
    held_out, given = rows[is_held_out].reset_index(drop=True), rows[~is_held_out & scored[owner]]
    at, unseen = held_out.drop(columns=[output_col]), (n_observed == 0)[owner[is_held_out]]
    if unseen.any() and _may_know(model, individuals.values[n_observed == 0]):
        # Under its own ID it would be conditioned on its training rows: perhaps these very ones.
        names = at[own.id_cols[0]]
        at[own.id_cols[0]] = names.astype(object).where(
            ~unseen, names.map("{} (unobserved)".format)
        )
    with expecting_unmatched():
        forecast = model.predict(at, given if len(given) else None)
    y, (lower, upper) = held_out[output_col].to_numpy(), forecast.interval(0.95)
    losses = {
        "mse": (y - forecast.mean) ** 2,
        "coverage": (lower <= y) & (y <= upper),
        "nlpd": -forecast.log_density(y),
    }
    means: dict[Any, Any] = {
        name: np.bincount(owner[is_held_out], loss, len(counts))[scored] / n_forecast[scored]
        for name, loss in losses.items()
    }
    sizes: dict[Any, Any] = {"n_observed": n_observed[scored], "n_forecast": n_forecast[scored]}
    firsts = rows.iloc[(np.cumsum(counts) - counts)[scored]]
    ids = {name: firsts[name].array for name in own.id_cols}
    table = pd.DataFrame(ids | sizes | means)
    mse, coverage, nlpd = (float(values.mean()) for values in means.values())
    return Evaluation(mse, coverage, nlpd, table, forecast, held_out)


def _model_columns(model: Any, theirs: Schema) -> Schema:
    """The model's names for the IDs, the inputs and the output, if it has any."""
    if not hasattr(model, "input_col_"):
        return theirs
    own = Schema.named(model.id_col_, model.input_col_, model.output_col_)
    roles = {"IDs": (own.id_cols, theirs.id_cols), "inputs": (own.input_cols, theirs.input_cols)}
    for role, (ours, others) in roles.items():
        if len(ours) != len(others):
            raise DataError(f"the model has the {role} {[*ours]}, which {[*others]} do not match")
    return own


def _with_ties_shuffled(rows: Any) -> Any:
    """A tidy table sorts repeated inputs by output, which would hold out the largest."""
    repeats = rows.duplicated(list(rows)[:-1]).to_numpy()
    if not repeats.any():
        return rows
    return rows.iloc[np.lexsort((np.random.default_rng(0).random(len(rows)), np.cumsum(~repeats)))]


def _may_know(model: Any, names: Values) -> bool:
    if not hasattr(model, "ids_"):
        return True
    return bool((encode(model.ids_)[0].find(names) >= 0).any())


def _count_observed(observed: Any, counts: np.typing.NDArray[np.int64]) -> Any:
    if isinstance(observed, Integral) and not isinstance(observed, bool) and int(observed) >= 0:
        return np.minimum(counts, int(observed))
    if isinstance(observed, Real) and not isinstance(observed, bool) and 0 <= float(observed) < 1:
        # 0.7 × 90 is a hair under 63 in floating point.
        return np.minimum(np.floor(float(observed) * counts + 1e-9).astype(np.int64), counts - 1)
    raise ValueError(f"observed must be a fraction in [0, 1) or a count, not {observed!r}")
