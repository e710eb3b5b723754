"""Scoring a model's forecasts on held-out points."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.design import design_of
from .._data.frames import Frame
from .._data.ids import Values, encode, show
from .._data.levels import UNKNOWN, levels_of, listed, read_levels
from .._data.outcomes import read_sides
from .._data.output_columns import about
from .._data.schema import Schema, schema_of
from .._data.unmatched import expecting_unmatched
from .._errors import DataError, warn
from .cuts import OBSERVED, Cut, Mask, Table, named_columns, several_outputs
from .notebook import scores_html

SCORES = ("mse", "coverage", "nlpd", "crps")


class NothingToScoreError(DataError):
    """None of the rows that were held out can be scored."""


@dataclass(frozen=True)
class Evaluation:
    """Means over individuals of each one's mean over its forecast points.

    `evaluate`, `cross_validate` and `backtest` make them. The last two score several fits, so
    their `forecast` and `model` are None, and each of their `parts` has its own.

    Attributes
    ----------
    mse : float
        The mean squared error.
    coverage : float
        The fraction of points within their 95% intervals.
    nlpd : float
        The negative log predictive density.
    crps : float
        The continuous ranked probability score, in the outputs' units.
    brier : float or None
        For binary outputs, the Brier score: the mean squared error of the probabilities.
    table : pandas.DataFrame
        For each individual: its ID, n_observed, n_forecast and the four scores. With several
        fits, the first column is the fold or the cutoff.
    forecast : Forecast
        The forecasts that were scored.
    held_out : pandas.DataFrame
        Their rows of the data, in the same order.
    model
        The fitted model that made them.
    splits : pandas.DataFrame or None
        For each fold or cutoff: n_individuals, n_forecast, the four scores and fit_seconds.
    parts : tuple of Evaluation
        One for each row of `splits`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] <= 7])
    >>> list(magma.evaluate(model, table[table["ID"] > 7]).table)
    ['ID', 'n_observed', 'n_forecast', 'mse', 'coverage', 'nlpd', 'crps']
    """

    mse: float
    coverage: float
    nlpd: float
    crps: float = field(default=math.nan, kw_only=True)
    brier: float | None = field(default=None, kw_only=True)
    table: Any = field(repr=False, compare=False)
    forecast: Any = field(repr=False, compare=False)
    held_out: Any = field(repr=False, compare=False)
    model: Any = field(default=None, repr=False, compare=False, kw_only=True)
    splits: Any = field(default=None, repr=False, compare=False, kw_only=True)
    parts: tuple[Evaluation, ...] = field(default=(), repr=False, compare=False, kw_only=True)

    def _repr_html_(self) -> str:
        scores = {name: getattr(self, name) for name in (*SCORES, "brier")}
        return scores_html(scores, self.table, self.splits)


def evaluate(
    model: Any,
    data: Any,
    *,
    observed: float = OBSERVED,
    cutoff: Any = None,
    id_col: Any = None,
    input_col: Any = None,
    output_col: Any = None,
    output_id_col: Hashable | None = None,
) -> Any:
    """Condition on each individual's first points, and score the forecasts of the rest.

    Parameters
    ----------
    model
        Anything with ``predict(at, given)`` that returns a `Forecast`.
    data : table
        Observations, best of individuals that the model was not fitted to. Its other columns stay
        in `at` and `given`.
    observed : float or int
        Each individual's first floor(observed · n) points are given to the model; for an int, its
        first `observed`. "First" is by the inputs, with repeated ones in a fixed random order.
        An individual with nothing left to forecast is not scored, and a warning counts them.
    cutoff : number, date or duration, optional
        In place of `observed`: everyone's points up to and at this value of the first input are
        given. Only those with points on both sides are scored, and a warning counts the others.
    id_col, input_col, output_col, output_id_col : column names, optional
        The names in `data`. By default, those that the model was fitted with.

    Returns
    -------
    Evaluation
        With several outputs, a dict of each one's. All the outputs at the same inputs are one
        point, and each output is forecast from the first points of them all.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] <= 7])
    >>> result = magma.evaluate(model, table[table["ID"] > 7], observed=5)
    >>> result.table["n_forecast"].tolist()
    [3, 3, 3]
    """
    if getattr(model, "_several", None) is not None:
        table = _stacked(model, data, id_col, input_col, output_col, output_id_col)
        return score_each(model, table, table.cut(observed, cutoff))
    if output_id_col is not None:
        raise ValueError("output_id_col is for a model that was fitted to several outputs")
    theirs = named_columns(model, id_col, input_col, output_col)
    table = Table.for_model(data, theirs, _model_columns(model, theirs), schema_of(model))
    return score(model, table, table.cut(observed, cutoff))


def _stacked(
    model: Any, data: Any, id_col: Any, input_col: Any, output_col: Any, output_id_col: Any
) -> Table:
    """For a model of several outputs, under its own names of the columns."""
    own, fitted = model._several.columns, model._several.schemas
    outputs = several_outputs(model, output_col, output_id_col)
    is_alike = outputs is not None and type(outputs) is type(own)
    if outputs is None or not is_alike or len(outputs.value_cols) != len(own.value_cols):
        raise DataError(f"the table must have the shape of the fit's, which was {own.arguments}")
    outputs = outputs if outputs.names else replace(outputs, names=own.names)
    theirs = [named_columns(model, id_col, input_col, outputs.value_col(n)) for n in outputs.names]
    readers = [schema.renamed(names) for schema, names in zip(fitted, theirs, strict=True)]
    parts = outputs.parts(data, readers)
    if parts.measured.is_empty():
        raise DataError("the table is empty: it has no value of any output")
    tables: list[Table | None] = []
    for name, part, names, schema in zip(own.names, parts.outputs, theirs, fitted, strict=True):
        ours = Schema.named(schema.id_col, schema.input_col, schema.output_col)
        with about(name):
            tables.append(None if part.is_empty() else Table.for_model(part, names, ours, schema))
    return Table.stacked(own, tables)


def score_each(
    model: Any, table: Table, cut: Cut, *, has_learned: bool = False
) -> dict[Hashable, Evaluation]:
    """For each of several outputs that has rows to forecast."""
    assert table.outputs is not None
    is_held_out = table.is_held_out(cut)
    found = {}
    for name in table.outputs.names:
        is_own = table.outputs.has(table.rows, name)
        with about(name):
            if (is_own & is_held_out).any():
                found[name] = score(model, table, cut, has_learned=has_learned, output=name)
            elif is_own.any():
                warn("none of its rows is held out, so it is not scored")
    return found


def score(
    model: Any, table: Table, cut: Cut, *, has_learned: bool = False, output: Hashable = None
) -> Evaluation:
    """`has_learned` says that the observed rows are the model's own, so need not be given. Of
    several outputs, only one `output` is scored."""
    import pandas as pd

    rows, columns, ids, owners, counts, outputs = table
    is_observed = table.is_observed(cut)
    is_held_out = _without_censored(model, rows, table.is_held_out(cut))
    value_cols = [columns.output_col]
    if outputs is not None:
        is_held_out &= outputs.has(rows, output)
        columns = replace(columns, output_col=outputs.value_col(output))
        value_cols = [name for name in outputs.value_cols if name in rows]
    is_usable = _has_known_levels(model, table, is_held_out | (is_observed & cut.scored[owners]))
    is_observed &= is_usable
    is_held_out &= is_usable
    if not is_held_out.any():
        raise NothingToScoreError(
            "every row to forecast has a level that the model has not seen, so there is nothing to "
            "score"
        )
    n_observed = np.bincount(owners[is_observed], minlength=len(counts))
    n_forecast = np.bincount(owners[is_held_out], minlength=len(counts))
    scored = n_forecast > 0
    held_out, given = rows[is_held_out].reset_index(drop=True), rows[is_observed & scored[owners]]
    at, unseen = held_out.drop(columns=value_cols), n_observed[owners[is_held_out]] == 0
    if unseen.any() and _may_know(model, ids.values[scored & (n_observed == 0)]):
        # Under its own ID it would be conditioned on its training rows: perhaps these very ones.
        names = at[columns.id_cols[0]]
        at[columns.id_cols[0]] = names.astype(object).where(
            ~unseen, names.map("{} (unobserved)".format)
        )
    with expecting_unmatched():
        forecast = model.predict(at, None if has_learned or len(given) == 0 else given)
    if outputs is not None:
        forecast = forecast[output]
    y, (lower, upper) = held_out[columns.output_col].to_numpy(), forecast.interval(0.95)
    if y.dtype == object:
        y = forecast._outputs(y)
    losses = {
        "mse": (y - forecast.mean) ** 2,
        "coverage": (lower <= y) & (y <= upper),
        "nlpd": -forecast.log_density(y),
        "crps": forecast.crps(y),
    }
    if design_of(model).is_binary:
        losses["brier"] = losses["mse"]
    means: dict[Any, Any] = {
        name: np.bincount(owners[is_held_out], loss, len(counts))[scored] / n_forecast[scored]
        for name, loss in losses.items()
    }
    sizes: dict[Any, Any] = {"n_observed": n_observed[scored], "n_forecast": n_forecast[scored]}
    firsts = rows.iloc[table.firsts()[scored]]
    each = pd.DataFrame({name: firsts[name].array for name in columns.id_cols} | sizes | means)
    return averaged(each, forecast=forecast, held_out=held_out, model=model)


def _has_known_levels(model: Any, table: Table, is_needed: Mask) -> Mask:
    """A row cannot be used if the fit saw nothing of its level of some covariate."""
    frame = Frame(table.rows)
    is_known = np.ones(len(is_needed), dtype=bool)
    designs = [schema.design for schema in getattr(model, "_schemas", ())] or [design_of(model)]
    for name, levels in (pair for design in designs for pair in design.covariate_levels.items()):
        is_new = is_needed & is_known & (read_levels(frame, name, levels) == UNKNOWN)
        if is_new.any():
            first = table.ids.values[table.owners[is_new.argmax()]]
            warn(
                f"the model was fitted without the level {listed(levels_of(frame, name, is_new))} "
                f"of {name!r}, so {is_new.sum():,} rows are not used or scored, the first being "
                f"of individual {show(first)}"
            )
        is_known &= ~is_new
    return is_known


def _without_censored(model: Any, rows: Any, is_held_out: Mask) -> Mask:
    name = design_of(model).censored_col
    if name is None:
        return is_held_out
    (frame := Frame(rows)).require([name])
    is_bound = is_held_out & (read_sides(frame, name, slice(None)) != 0)
    if is_bound.sum() == is_held_out.sum():
        raise NothingToScoreError("every row to forecast is censored, so there is nothing to score")
    if is_bound.any():
        warn(f"{is_bound.sum():,} of the rows to forecast are censored, and are not scored")
    return is_held_out & ~is_bound


def averaged(table: Any, **details: Any) -> Evaluation:
    """From a table of each individual's scores."""
    means: dict[str, Any] = {
        name: float(table[name].to_numpy().mean()) for name in (*SCORES, "brier") if name in table
    }
    return Evaluation(**means, table=table, **details)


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


def _may_know(model: Any, names: Values) -> bool:
    if not hasattr(model, "ids_"):
        return True
    return bool((encode(model.ids_)[0].find(names) >= 0).any())
