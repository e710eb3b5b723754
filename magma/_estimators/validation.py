"""Fitting and scoring in one call, with individuals or the future held out."""

from __future__ import annotations

import copy
import re
import time
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.design import ROLES, Design
from .._data.frames import Frame
from .._data.ids import Ids
from .._data.ragged import Ints
from .._data.schema import Schema
from .._errors import DataError, collecting, warn
from .arguments import whole_number
from .cuts import OBSERVED, Cut, Mask, Table, column_arguments, named_columns
from .evaluation import SCORES, Evaluation, averaged, score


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
    output_col: Hashable | None = None,
    **fit_arguments: Any,
) -> Evaluation:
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
    id_col, input_col, output_col : column names, optional
        As in `fit`. If the model has been fitted, its own are the defaults.
    **fit_arguments
        Passed on to `fit`.

    Returns
    -------
    Evaluation
        Means over all the individuals. Its `splits` has a row for each fold with anyone to score.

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
    design = _design(fit_arguments)
    table = _read(data, named_columns(model, id_col, input_col, output_col), design)
    if folds > len(table.ids):
        raise DataError(f"{folds} folds need as many individuals, and there are {len(table.ids)}")
    cut, fold_of = table.cut(observed, cutoff), _places(table, design) % folds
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
    id_col: Any = None,
    input_col: Any = None,
    output_col: Hashable | None = None,
    **fit_arguments: Any,
) -> Evaluation:
    """Score forecasts of the future: fit to the rows up to a cutoff, and forecast all later ones.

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
    id_col, input_col, output_col : column names, optional
        As in `fit`. If the model has been fitted, its own are the defaults.
    **fit_arguments
        Passed on to `fit`.

    Returns
    -------
    Evaluation
        Means over every individual at every cutoff. Its `splits` has a row for each cutoff.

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
    table = _read(data, named_columns(model, id_col, input_col, output_col), _design(fit_arguments))
    cuts = [(cutoff, table.cut_at(cutoff)) for cutoff in cutoffs]  # all checked before any fit
    late = [f"{n} after {at}" for at, cut in cuts if (n := np.sum(cut.n_observed == 0))]
    if late:
        warn(
            f"some of the {len(table.ids)} individuals begin after a cutoff, and are not scored "
            f"there: {', '.join(late)}"
        )
    splits = (_Split(cutoff, table.is_observed(cut), cut) for cutoff, cut in cuts)
    return _fit_and_score(model, table, "cutoff", splits, fit_arguments)


def _design(fit_arguments: dict[str, Any]) -> Design:
    return Design.named(*map(fit_arguments.get, ROLES), outcome="any")


def _read(data: Any, columns: Schema, design: Design) -> Table:
    if design.names:  # while a bad cell still has the user's row
        data = replace(columns, design=design).open(data)
        with collecting():
            replace(columns, design=design).learn(data)
    return Table.read(data, columns, design=design)


@contextmanager
def _named_errors(work: str) -> Iterator[None]:
    """A split's rows are numbered afresh, so their numbers would mislead."""
    try:
        yield
    except DataError as error:
        raise DataError(f"in {work}: {re.sub(r' in row [0-9]+', '', str(error))}") from error


def _fit_and_score(
    model: Any, table: Table, kind: str, splits: Iterable[_Split], fit_arguments: dict[str, Any]
) -> Evaluation:
    import pandas as pd

    if isinstance(model, type):
        raise TypeError(f"model must be an instance, such as {model.__name__}(), not the class")
    parts, lines = [], []
    for label, is_training, cut in splits:
        fitted, start = copy.deepcopy(model), time.perf_counter()
        with _named_errors(f"the fit for the {kind} {label}"):
            fitted.fit(table.rows[is_training], **column_arguments(table.columns), **fit_arguments)
        seconds = time.perf_counter() - start
        with _named_errors(f"the forecasts for the {kind} {label}"):
            parts.append(part := score(fitted, table, cut, has_learned=kind == "cutoff"))
        sizes = {"n_individuals": len(part.table), "n_forecast": len(part.held_out)}
        scores = {name: getattr(part, name) for name in (*SCORES, "brier") if name in part.table}
        lines.append({kind: label, **sizes, **scores, "fit_seconds": seconds})
    summary = pd.DataFrame(lines)
    each = pd.concat([part.table for part in parts], ignore_index=True)
    labels = summary[kind].repeat(summary["n_individuals"].tolist()).array
    each.insert(0, f"split_{kind}" if kind in each else kind, labels)
    held_out = pd.concat([part.held_out for part in parts], ignore_index=True)
    return averaged(each, forecast=None, held_out=held_out, splits=summary, parts=tuple(parts))


def _places(table: Table, design: Design) -> Ints:
    """Arms are often given out in turn, and so a fold by IDs alone could be one whole arm."""
    firsts, names = (
        Frame(table.rows.iloc[table.firsts()]),
        [*design.roles.get("covariate_cols", [])],
    )
    names = [design.group_col] * (design.group_col is not None) + names
    with collecting():
        strata = [firsts.ids(name)[1] for name in reversed(names)]
    return np.argsort(np.lexsort([_ranks(table.ids), *strata]))


def _ranks(ids: Ids) -> Ints:
    """A file's IDs are text. Digits go in the order of their numbers, for a frame's folds."""
    if ids.is_text and all(text.isdecimal() for text in ids.values):
        return np.argsort(np.argsort([len(text) for text in ids.values], kind="stable"))
    return np.arange(len(ids))
