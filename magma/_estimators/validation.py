"""Fitting and scoring in one call, with individuals or the future held out."""

from __future__ import annotations

import copy
import re
import time
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.covariates import RedundantCovariateError
from .._data.design import ROLES, Design
from .._data.frames import Frame
from .._data.ids import Ids
from .._data.output_columns import OutputColumns, about
from .._data.ragged import Ints
from .._errors import DataError, collecting, warn
from .._io.marks import mark_split
from .._passes.workers import Workers
from .arguments import whole_number
from .cuts import (
    OBSERVED,
    Cut,
    Mask,
    Table,
    column_arguments,
    column_name,
    named_columns,
    several_outputs,
)
from .estimator import Estimator
from .evaluation import SCORES, Evaluation, NothingToScoreError, averaged, score, score_each
from .several import designs_for


class _Split(NamedTuple):
    label: Any
    is_training: Mask  # for each row
    cut: Cut


def cross_validate(
    model: Any,
    data: Any,
    folds: int = 3,
    *,
    observed: float = OBSERVED,
    cutoff: Any = None,
    id_col: Any = None,
    input_col: Any = None,
    output_col: Any = None,
    output_id_col: Hashable | None = None,
    **fit_arguments: Any,
) -> Any:
    """Score forecasts of new individuals: `evaluate` each fold, with a fit to all the others.

    Parameters
    ----------
    model
        Anything with the `fit` and `predict` of `Magma`. Copies are fitted, so it is not changed.
    data : table
        Its other columns, if they hold one value in each row, also reach `fit` and `predict`.
    folds : int, default 3
        The individuals are dealt into this many folds in turn, in the order of any group, then
        of any covariates, and then of their IDs. So each fold has its share of each group.
    observed, cutoff
        Which of a held-out individual's points are given, as in `evaluate`.
    id_col, input_col, output_col, output_id_col : column names, optional
        As in `fit`. If the model has been fitted, its own are the defaults.
    **fit_arguments
        Passed on to `fit`.

    Returns
    -------
    Evaluation
        Means over all the individuals. Its `splits` has a row for each fold with anyone to score.
        With several outputs, a dict of each one's.

    See Also
    --------
    backtest : Holds out the future. Here, the others' later points are in every fit.

    Examples
    --------
    >>> import magma
    >>> result = magma.cross_validate(magma.Magma("eq"), magma.simulate(10, 8).data)
    >>> result.splits[["fold", "n_individuals"]].to_dict("list")
    {'fold': [0, 1, 2], 'n_individuals': [4, 3, 3]}
    """
    folds = whole_number("folds", folds, 2)
    table = _read(model, data, id_col, input_col, output_col, output_id_col, fit_arguments)
    if folds > len(table.ids):
        raise DataError(f"{folds} folds need as many individuals, and there are {len(table.ids)}")
    cut, fold_of = table.cut(observed, cutoff), _places(table) % folds
    splits = (
        _Split(k, fold_of[table.owners] != k, cut._replace(scored=cut.scored & (fold_of == k)))
        for k in np.unique(fold_of[cut.scored]).tolist()
    )
    return _fit_and_score(model, table, "fold", splits, fit_arguments)


def backtest(
    model: Any,
    data: Any,
    cutoffs: Any,
    *,
    horizon: Any = None,
    id_col: Any = None,
    input_col: Any = None,
    output_col: Any = None,
    output_id_col: Hashable | None = None,
    **fit_arguments: Any,
) -> Any:
    """Score forecasts of the future: fit to the rows up to a cutoff, and forecast the later ones.

    An individual that has no rows until after a cutoff is not scored there, and a warning counts
    them.

    Parameters
    ----------
    model
        Anything with the `fit` and `predict` of `Magma`. Copies are fitted, so it is not changed.
    data : table
        Its other columns, if they hold one value in each row, also reach `fit` and `predict`.
    cutoffs : number, date or duration, or a sequence of them
        Values of the first input. A row at a cutoff is a training row.
    horizon : number or duration, optional
        Score only the rows at most this far beyond each cutoff, in the first input's units. For
        dates and durations it is a duration, such as ``"12h"``, or a number of days. Along
        dates, ``"6mo"``, ``"1y"`` and a pandas ``DateOffset`` follow the calendar.
    id_col, input_col, output_col, output_id_col : column names, optional
        As in `fit`. If the model has been fitted, its own are the defaults.
    **fit_arguments
        Passed on to `fit`.

    Returns
    -------
    Evaluation
        Means over every individual at every cutoff. Its `splits` has a row for each cutoff.
        With several outputs, a dict of each one's.

    See Also
    --------
    cross_validate : Holds out individuals.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8, grid="common", grid_size=8).data
    >>> result = magma.backtest(magma.Magma(), table, [6, 8])
    >>> result.splits[["cutoff", "n_forecast"]].to_dict("list")
    {'cutoff': [6, 8], 'n_forecast': [30, 20]}
    """
    cutoffs = list(cutoffs) if np.iterable(cutoffs) and not isinstance(cutoffs, str) else [cutoffs]
    if not cutoffs:
        raise ValueError("cutoffs is empty: give at least one value of the input")
    table = _read(model, data, id_col, input_col, output_col, output_id_col, fit_arguments)
    # All are checked before any fit.
    cuts = [(cutoff, table.cut_at(cutoff, horizon)) for cutoff in cutoffs]
    if empty := ", ".join(str(cutoff) for cutoff, cut in cuts if not cut.scored.any()):
        cuts = [(cutoff, cut) for cutoff, cut in cuts if cut.scored.any()]
        fault = f"nobody has a point to score within the horizon {horizon} of the cutoff {empty}"
        if not cuts:
            raise DataError(fault)
        warn(f"{fault}, which is left out")
    late = [f"{n} after {at}" for at, cut in cuts if (n := np.sum(cut.n_observed == 0))]
    if late:
        warn(
            f"some of the {len(table.ids)} individuals begin after a cutoff, and are not scored "
            f"there: {', '.join(late)}"
        )
    splits = (_Split(cutoff, table.is_observed(cut), cut) for cutoff, cut in cuts)
    return _fit_and_score(model, table, "cutoff", splits, fit_arguments)


def _read(
    model: Any,
    data: Any,
    id_col: Any,
    input_col: Any,
    output_col: Any,
    output_id_col: Any,
    fit_arguments: dict[str, Any],
) -> Table:
    """The whole table decides what its columns are, while a bad cell still has the user's row."""
    if isinstance(model, type):
        raise TypeError(f"model must be an instance, such as {model.__name__}(), not the class")
    roles = {role: fit_arguments.get(role) for role in ROLES}
    if (outputs := several_outputs(model, output_col, output_id_col)) is not None:
        keys = column_name(model, "id_col", id_col), column_name(model, "input_col", input_col)
        return _stacked(model, data, outputs, *keys, roles)
    if hasattr(model, "_design"):
        design = model._design(**roles)
    else:
        design = Design.named(**roles, outcome="any")
    columns = named_columns(model, id_col, input_col, output_col)
    return Table.for_fits(data, replace(columns, design=design))


def _stacked(
    model: Any,
    data: Any,
    outputs: OutputColumns,
    id_col: Any,
    input_col: Any,
    roles: dict[str, Any],
) -> Table:
    if not hasattr(model, "_design"):
        raise ValueError(f"{type(model).__name__} takes one output, and not several")
    outputs, schemas, parts = outputs.learn(
        data, id_col, input_col, designs_for(model, outputs, roles)
    )
    tables: list[Table | None] = []
    for name, schema, part in zip(outputs.names, schemas, parts.outputs, strict=True):
        with about(name):
            tables.append(Table.for_fits(part, schema))
    return Table.stacked(outputs, tables)


@contextmanager
def _named_errors(work: str) -> Iterator[None]:
    """A split's rows are numbered afresh, so their numbers would mislead."""
    try:
        yield
    except DataError as error:
        raise DataError(f"in {work}: {re.sub(r' in row [0-9]+', '', str(error))}") from error


class _Part(NamedTuple):
    label: Any
    seconds: float  # of its fit
    evaluation: Evaluation


def _fit_and_score(
    model: Any, table: Table, kind: str, splits: Iterable[_Split], fit_arguments: dict[str, Any]
) -> Any:
    splits = list(splits)
    jobs = [partial(_one_split, model, table, kind, split, fit_arguments) for split in splits]
    # Another package's model may not be safe to run on several threads.
    workers = model._workers() if isinstance(model, Estimator) else Workers(1)
    n_inputs = table.rows[table.columns.input_cols[0]].nunique()
    outcomes = workers.side_by_side(jobs, len(table.rows), n_inputs)

    # The only output of an ordinary table goes by None.
    parts: dict[Hashable, list[_Part]] = {}
    faults = []
    for split, outcome in zip(splits, outcomes, strict=True):
        if isinstance(outcome, NothingToScoreError):
            faults.append(f"for the {kind} {split.label}, {outcome}")
            continue
        for output, part in outcome.items():
            parts.setdefault(output, []).append(part)
    if not parts:
        raise DataError(faults[0])
    for fault in faults:
        warn(fault)
    if table.outputs is None:
        return _pooled(kind, parts[None])
    return {name: _pooled(kind, parts[name]) for name in table.outputs.names if name in parts}


def _one_split(
    model: Any, table: Table, kind: str, split: _Split, fit_arguments: dict[str, Any]
) -> dict[Hashable, _Part] | NothingToScoreError:
    """Each output's scores, or the reason that there are none."""
    label = split.label
    start = time.perf_counter()
    with _named_errors(f"the fit for the {kind} {label}"):
        fitted = _fitted(model, table, split, kind, fit_arguments)
    seconds = time.perf_counter() - start
    with _named_errors(f"the forecasts for the {kind} {label}"):
        try:
            found = _scored(fitted, table, split.cut, has_learned=kind == "cutoff")
        except NothingToScoreError as error:
            return error
    return {output: _Part(label, seconds, evaluation) for output, evaluation in found.items()}


def _scored(model: Any, table: Table, cut: Cut, has_learned: bool) -> dict[Hashable, Evaluation]:
    if table.outputs is None:
        return {None: score(model, table, cut, has_learned=has_learned)}
    return score_each(model, table, cut, has_learned=has_learned)


def _pooled(kind: str, found: list[_Part]) -> Evaluation:
    import pandas as pd

    lines = []
    for label, seconds, part in found:
        sizes = {"n_individuals": len(part.table), "n_forecast": len(part.held_out)}
        scores = {name: getattr(part, name) for name in (*SCORES, "brier") if name in part.table}
        lines.append({kind: label, **sizes, **scores, "fit_seconds": seconds})
    summary = pd.DataFrame(lines)
    parts = tuple(part.evaluation for part in found)
    each = pd.concat([part.table for part in parts], ignore_index=True)
    labels = summary[kind].repeat(summary["n_individuals"].tolist()).array
    each.insert(0, f"split_{kind}" if kind in each else kind, labels)
    held_out = pd.concat([part.held_out for part in parts], ignore_index=True)
    return averaged(each, forecast=None, held_out=held_out, splits=summary, parts=parts)


def _fitted(
    model: Any, table: Table, split: _Split, kind: str, fit_arguments: dict[str, Any]
) -> Any:
    """A fitted copy, without the covariates whose effects the split's rows cannot show."""
    design = table.columns.design
    rows = table.rows[split.is_training]
    mark_split(rows, table.outcome())
    names = design.covariate_names
    arguments = column_arguments(table.columns) | fit_arguments
    if table.outputs is not None:
        arguments |= table.outputs.arguments

    def leave_out(name: Hashable, fault: str) -> None:
        warn(f"the fit for the {kind} {split.label} leaves out {name!r}: in its rows, {fault}")
        names.remove(name)
        arguments["covariate_cols"] = list(names)
        if arguments.get("categorical_cols") is not None:
            arguments["categorical_cols"] = [other for other in names if other in design.levels]

    for name in _changed_throughout(table, split):
        leave_out(name, "none of the levels that are to be forecast occur")
    while True:
        fitted = copy.deepcopy(model)
        try:
            fitted.fit(rows, **arguments)
        except RedundantCovariateError as error:
            if error.name not in names:
                raise
            leave_out(error.name, error.fault)
        else:
            return fitted


def _changed_throughout(table: Table, split: _Split) -> Iterator[Hashable]:
    """The categorical covariates that would leave the split no row to score."""
    frame = Frame(table.rows)
    is_held_out = table.is_held_out(split.cut)
    for name in table.columns.design.covariate_levels:
        codes = frame.ids(name)[1]
        if not np.isin(codes[is_held_out], np.unique(codes[split.is_training])).any():
            yield name


def _places(table: Table) -> Ints:
    """Arms are often given out in turn, and so a fold by IDs alone could be one whole arm."""
    design = table.columns.design
    firsts = Frame(table.rows.iloc[table.firsts()])
    names = design.covariate_names
    if design.group_col is not None:
        names.insert(0, design.group_col)
    with collecting():
        columns = [firsts.ids(name) for name in reversed(names)]
    strata = [_ranks(values)[codes] for values, codes in columns]
    return np.argsort(np.lexsort([_ranks(table.ids), *strata]))


def _ranks(ids: Ids) -> Ints:
    """A file's IDs are text. Digits go in the order of their numbers, for a frame's folds."""
    if ids.is_text and all(text.isdecimal() for text in ids.values):
        return np.argsort(np.argsort([len(text) for text in ids.values], kind="stable"))
    return np.arange(len(ids))
