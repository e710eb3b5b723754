"""Forecasts of a Dask frame of individuals, a partition at a time."""

from __future__ import annotations

import copy
import re
import sys
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._data.frames import Frame, is_table
from .._data.keys import Keys
from .._data.survey import ROW, joint_notations, notations, read_apart, text_columns
from .._errors import DataError, collecting, warn
from .._estimators.estimator import Estimator
from .._io.casts import with_types
from .._io.coding import Coding
from ._fit import with_columns
from ._partitions import Folder, Partitions


def predict(
    model: Estimator, at: Any, given: Any = None, *, include_noise: bool = True, level: float = 0.95
) -> Any:
    """Forecast many individuals, lazily.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        Fitted, in any way. It is sent to each worker.
    at : dask.dataframe.DataFrame or array
        IDs and inputs, with any covariates; or inputs for every individual in `given`.
    given : dask.dataframe.DataFrame, optional
        Observations, with the columns of the training table, in any partitions.
    include_noise : bool, default True
        As in `Magma.predict`.
    level : float, default 0.95
        The probability within each interval.

    Returns
    -------
    dask.dataframe.DataFrame
        What `Forecast.to_frame` gives. With `given`, the rows are regrouped by individual, and
        those of `at` keep their index. A categorical ID becomes plain. Errors and warnings come
        when it is computed.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import magma.distributed
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] > 3])
    >>> given = dd.from_pandas(table[table["ID"] <= 3], npartitions=2)
    >>> magma.distributed.predict(model, [8, 9], given).compute().shape
    (6, 6)
    """
    if getattr(model, "_several", None) is not None:
        raise ValueError("magma.distributed.predict does not take several outputs: use predict")
    schema, folder = model._schema, Folder()
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
    options = {
        "model": copy.copy(model).set_params(n_threads=1),
        "include_noise": include_noise,
        "level": level,
    }
    if given is not None:
        given = with_columns(given, [*schema.names, *schema.design.names], "given")
    if hasattr(at, "to_delayed"):
        at = at.to_frame() if isinstance(at, dd.Series) else at
        extras = [name for name in schema.design.names if name in Frame(at._meta)]
        at = with_columns(at, [*schema.id_cols, *schema.input_cols, *extras], "at")
        meta = _empty_result(model, at._meta, at._meta)
        if given is None:
            targets = Partitions(at.to_delayed(), folder)
            rows = None
        else:
            count = max(at.npartitions, given.npartitions)
            targets, rows = (
                Partitions.by_id(each, schema.id_col, count, folder) for each in (at, given)
            )
        written = _notations(model, at, given, folder).beside(targets)
        parts = targets.map(_forecast, rows, written, meta=meta, **options)
    elif given is None or (is_table(at) and any(name in Frame(at) for name in schema.id_cols)):
        raise DataError(
            "`at` must be a Dask DataFrame, or else inputs for a Dask DataFrame `given`"
        )
    else:
        ids = given._meta.reset_index(drop=given.index.name is None)
        meta = _empty_result(model, ids, _inputs_of(model, at))
        rows = Partitions.by_id(given, schema.id_col, given.npartitions, folder)
        written = _notations(model, None, given, folder).beside(rows)
        parts = rows.map(_forecast_given, written, at=at, meta=meta, **options)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts.parts, meta=meta, verify_meta=False)


def _notations(model: Estimator, at: Any, given: Any, folder: Folder) -> Partitions:
    """One lazy result: how the text of each of the two frames is written, as a whole."""
    found = []
    for frame in (at, given):
        names = [] if frame is None else text_columns(frame._meta, model._schema)
        if names:
            shown = Partitions(frame.to_delayed(), folder).map(notations, names=names)
            found.append(dask.delayed(partial(joint_notations, names))(shown.parts))
        else:
            found.append({})
    return Partitions([dask.delayed(list)(found)], folder)


def _written_so(piece: Any, codings: dict[Hashable, Coding]) -> Any:
    if not codings:
        return piece
    frame = Frame(piece)
    frame.read_by(codings)
    return frame


def _inputs_of(model: Estimator, at: Any) -> Any:
    """The input columns that forecasts at them have, without rows."""
    rows = model._schema.targets(at)
    if rows.keys is None or rows.keys.backend != "pandas":
        return pd.DataFrame(model._schema.decode(rows.x))[:0]
    return rows.keys.to_frame(model._schema.decode(rows.x), {})[:0]


def _empty_result(model: Estimator, ids: Any, inputs: Any) -> Any:
    """Partitions differ in their categories, which Parquet could not then write as one type."""
    schema = model._schema
    columns = {name: ids[name].array for name in schema.id_cols if name in ids}
    columns |= {name: inputs[name].array for name in schema.input_cols if name in inputs}
    for name, column in columns.items():
        if isinstance(column, pd.Categorical):
            kind: Any = column.categories.dtype
            columns[name] = pd.array([], "string" if kind == "O" else kind)
    results = dict.fromkeys(("mean", "std", "lower", "upper"), np.zeros(0))
    names = dict.fromkeys([*schema.id_cols, *schema.input_cols])
    return Keys("pandas", columns, ids.index).to_frame(names, results)


def _forecast_given(given: Any, written: list[Any], at: Any, meta: Any, **options: Any) -> Any:
    return _forecast(at, given, written, meta, **options) if len(given) else meta


def _forecast(
    at: Any,
    given: Any,
    written: list[Any],
    meta: Any,
    model: Estimator,
    include_noise: bool,
    level: float,
) -> Any:
    if np.ndim(at) and len(at) == 0:
        return meta
    try:
        with collecting() as notes, read_apart():
            targets = _written_so(at, written[0])
            observed = _written_so(given, written[1])
            result = model.predict(targets, observed, include_noise=include_noise).to_frame(level)
    except DataError as error:
        culprit = at if _is_readable(model, given) else given
        raise DataError(_by_index(str(error), culprit, model)) from None
    for message, category in notes:
        if not message.startswith("`given` is unused: none"):  # that may be so of one partition
            _warn_the_client(f"in one partition, {_by_index(message, given, model)}", category)
    return with_types(result, meta.dtypes.to_dict())


def _is_readable(model: Estimator, given: Any) -> bool:
    with suppress(DataError), collecting():
        model._schema.given(given)
        return True
    return False


def _by_index(message: str, piece: Any, model: Estimator) -> str:
    """A row's number within a partition would mean nothing to the user."""

    def described(found: re.Match[str]) -> str:
        if not isinstance(piece, pd.DataFrame) or int(found[1]) >= len(piece):
            return found[0]
        row = piece.iloc[[int(found[1])]]
        ids = [f", {name} {row[name].iloc[0]}" for name in model._schema.id_cols if name in row]
        return f"the row with the index {row.index[0]}{''.join(ids)}"

    return ROW.sub(described, message)


def _warn_the_client(message: str, category: type[Warning]) -> None:
    try:
        worker = sys.modules["distributed"].worker
        worker.get_worker()
    except (KeyError, ValueError):
        warn(message, category)
    else:
        worker.warn(message, category)
