"""What the baselines share: their training rows, and `fit` and `predict`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import DataWarning, Forecast, Magma, NotFittedError
from .._data.ids import Ids
from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.ragged import owners as owners_of
from .._data.schema import Schema
from ..kernels import Constant

NO_MEAN_PROCESS = Constant(0.0, fixed="variance")


class Rows(NamedTuple):
    """A table of observations, sorted by ID and then by input."""

    ids: Ids
    owners: NDArray[np.int64]
    inputs: pd.DataFrame
    outputs: Floats

    @classmethod
    def of(cls, data: Any, columns: Schema) -> Rows:
        # The wrapped model reads the same table, and one warning about its rows is enough.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return cls.decoded(*columns.learn(data))

    @classmethod
    def decoded(cls, schema: Schema, panel: Panel) -> Rows:
        return cls(
            panel.ids, owners_of(panel.counts), pd.DataFrame(schema.decode(panel.x)), panel.y
        )


class Baseline:
    """A `Magma` without a mean process reads the tables, and lays out the forecasts."""

    _fitted: Magma | None = None

    def fit(
        self,
        data: Any,
        *,
        id_col: Hashable | Sequence[Hashable] = "ID",
        input_col: Hashable | Sequence[Hashable] = "Input",
        output_col: Hashable = "Output",
    ) -> Self:
        """Learn from a table of observations, as `Magma.fit` does.

        Parameters
        ----------
        data : table
            One row for each observation.
        id_col, input_col, output_col : column names
            `id_col` and `input_col` may be lists. Later calls use the same names.

        Returns
        -------
        self

        Examples
        --------
        >>> import magma
        >>> table = {"ID": [1, 1], "Input": [0, 1], "Output": [5, 7]}
        >>> model = magma.baselines.LastValue().fit(table)
        >>> model.output_col_
        'Output'
        """
        names: dict[str, Any] = {"id_col": id_col, "input_col": input_col, "output_col": output_col}
        self._fitted = self._prepare(Rows.of(data, Schema.named(**names))).fit(data, **names)
        return self

    def predict(self, at: Any, given: Any = None, *, include_noise: bool = True) -> Forecast:
        """Forecast individuals, by the rules of `Magma.predict`.

        Parameters
        ----------
        at : table or array
            IDs and inputs, or inputs for each individual in `given`.
        given : table, optional
            Observations, with the columns of the training table.
        include_noise : bool, default True
            Whether to forecast new observations, or the curve beneath them.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> import magma
        >>> table = {"ID": [1, 1], "Input": [0, 1], "Output": [5, 7]}
        >>> model = magma.baselines.LastValue().fit(table)
        >>> model.predict({"ID": [1], "Input": [3]}).mean.tolist()
        [7.0]
        """
        return self._model.predict(at, given, include_noise=include_noise)

    @property
    def id_col_(self) -> Any:
        """The name of the ID column, or a list of several."""
        return self._model.id_col_

    @property
    def input_col_(self) -> Any:
        """The name of the input column, or a list of several."""
        return self._model.input_col_

    @property
    def output_col_(self) -> Hashable:
        """The name of the output column."""
        return self._model.output_col_

    @property
    def _schema(self) -> Schema:
        return self._model._schema

    @property
    def _model(self) -> Magma:
        if self._fitted is None:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._fitted

    def _prepare(self, rows: Rows) -> Magma:
        """The model to fit, given its training rows."""
        raise NotImplementedError


@dataclass(frozen=True)
class Ruler:
    """Turns inputs into floats. Time is counted in days, as the kernels count it."""

    origins: tuple[Any, ...]  # for each column: a date, a duration, or None for numbers

    @classmethod
    def of(cls, rows: Rows) -> Ruler:
        def origin(column: pd.Series) -> Any:
            if column.dtype.kind == "M":
                return column.min()
            return pd.Timedelta(0) if column.dtype.kind == "m" else None

        return cls(tuple(origin(column) for _, column in rows.inputs.items()))

    def measure(self, inputs: Any) -> Floats:
        """(n, d), from a frame or an array of inputs."""
        columns = pd.DataFrame(inputs).infer_objects().items()
        measured = [
            column if origin is None else (column - origin) / pd.Timedelta(days=1)
            for (_, column), origin in zip(columns, self.origins, strict=True)
        ]
        return np.column_stack(measured).astype(np.float64)


def output_moments(rows: Rows) -> tuple[float, float]:
    """The mean and the variance. Constant outputs take their size for a spread."""
    mean, variance = float(rows.outputs.mean()), float(rows.outputs.var())
    return mean, variance if variance > (1e-14 * mean) ** 2 else mean**2 or 1.0
