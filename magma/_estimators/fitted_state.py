"""What an estimator holds once it has been fitted, and the attributes that report it."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.frames import make_frame
from .._data.panel import Panel
from .._data.schema import Schema
from .._errors import DataError
from .._model.fitted import FittedModel
from .._predict.effects import effects
from .by_output import SeveralOutputsError, jointly
from .forecasting import Models
from .several import SeveralOutputs


class NotFittedError(ValueError, AttributeError):
    """The model has not been fitted. It is both a `ValueError` and an `AttributeError`.

    Examples
    --------
    >>> import magma
    >>> try:
    ...     magma.Magma().predict([1, 2])
    ... except magma.NotFittedError as error:
    ...     print(error)
    this Magma has not been fitted: call fit first
    """


class MissingDataError(DataError, AttributeError):
    """An attribute that a model saved without its data does not have."""


class FittedState:
    _weights_and_fits: Models | None = None
    _described_place = 0
    _several: SeveralOutputs | None = None  # in place of the fits

    def __sklearn_is_fitted__(self) -> bool:
        return self._weights_and_fits is not None or self._several is not None

    @property
    def id_col_(self) -> Any:
        """The name of the ID column, or a list of several."""
        return copy.copy(self._schema.id_col)

    @property
    def input_col_(self) -> Any:
        """The name of the input column, or a list of several."""
        return self._schema.input_col

    @property
    @jointly
    def output_col_(self) -> Hashable:
        """The name of the output column, or a list of several."""
        return self._fitted.schema.output_col

    @property
    def output_id_col_(self) -> Hashable | None:
        """The name of the column that names each row's output, if there is one."""
        if self._several is None:
            self._models  # noqa: B018 (This says so if the model has not been fitted.)
            return None
        return self._several.columns.arguments["output_id_col"]

    @property
    @jointly
    def input_range_(self) -> NDArray[Any]:
        """The least and the greatest inputs at the fit: (2,), or (2, d) for several columns."""
        scales = self._fitted.scales
        return self._fitted.schema.decode_array(np.stack([scales.low, scales.high]))

    @property
    @jointly
    def effects_(self) -> Any:
        """The covariates' effects on the modelled scale, with their 95% intervals, as a table."""
        return make_frame(effects(self._described), self._schema.backend)

    @property
    @jointly
    def groups_(self) -> list[Any]:
        """The groups, in order; empty without `group_col`."""
        return list(self._schema.design.groups)

    @property
    @jointly
    def likelihood_(self) -> str:
        """The name of the likelihood."""
        return self._fitted.outputs.observation.name

    @property
    @jointly
    def ids_(self) -> NDArray[Any]:
        """The training IDs, sorted."""
        return self._everyone().ids.values.copy()

    @property
    def _models(self) -> Models:
        if self._several is not None:
            raise SeveralOutputsError("this is for a model of one output, and this one has several")
        if not self._weights_and_fits:
            raise NotFittedError(f"this {type(self).__name__} has not been fitted: call fit first")
        return self._weights_and_fits

    @property
    def _fitted(self) -> FittedModel:
        """The first fit. Any others have the same columns and rows."""
        return self._models[0][1]

    @property
    def _described(self) -> FittedModel:
        """The fit whose scale suits the outputs best, and whose effects are reported."""
        return self._models[self._described_place][1]

    @property
    def _schema(self) -> Schema:
        """With several outputs, that of the first."""
        return self._schemas[0]

    @property
    def _schemas(self) -> list[Schema]:
        return [self._fitted.schema] if self._several is None else self._several.schemas

    def _everyone(self) -> Panel:
        panel = self._fitted.training_set.everyone
        if panel is None:
            raise MissingDataError(
                "this model knows no IDs or rows: it was saved with include_data=False, or fitted "
                "by magma.distributed"
            )
        return panel

    def _in_use(self) -> Models:
        return [pair for pair in self._models if pair[0] > 0]
