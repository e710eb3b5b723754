"""From a file, a frame or an array to a model's columns, whose values are yet to be checked."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import DataError
from .._io.coding import NO_CODING
from .._io.request import Request
from .axes import Column
from .codings import apply_codings, known_levels, restore_labels
from .frames import Frame, is_path, own_copy, read_values
from .ids import Ids
from .keys import Keys
from .levels import Levels
from .lone import supply_ids
from .model_columns import ModelColumns
from .outcomes import read_labelled


@dataclass(frozen=True)
class TableOpener(ModelColumns):
    def open(
        self, data: Any, observed: bool = True, may_be_blank: bool = False, needs_ids: bool = True
    ) -> Frame:
        """A table with the columns that are needed, which obey what is known of them."""
        if is_path(data):
            data = self.read_file(data, observed, needs_ids=needs_ids)
        frame = data if isinstance(data, Frame) else Frame(data)
        if may_be_blank and not frame.names:
            return frame
        if not observed:
            frame.require(self.input_cols)
        elif needs_ids or any(map(frame.__contains__, self.id_cols)):
            frame.require([*self.names, *self.design.names])
        else:
            frame.require([*self.input_cols, self.output_col, *self.design.names])
        if self.design.names:
            contents = self.design.contents
            restore_labels(frame, {k: v for k, v in contents.items() if k not in self.names})
        if self.codings:
            # An input to forecast at is never missing: it is whatever was asked for.
            as_given = () if observed else self.input_cols
            apply_codings(frame, self.codings, self._levels, as_given)
        return frame

    def open_given(self, data: Any, wanted: Ids | None = None, may_be_blank: bool = False) -> Frame:
        """Observations, which need no ID column if they are one individual's."""
        frame = self.open(data, observed=True, may_be_blank=may_be_blank, needs_ids=False)
        if not any(map(frame.__contains__, self.id_cols)) and frame.names:
            used = [*self.input_cols, self.output_col, *self.design.names]
            supply_ids(frame, self.id_cols, self.input_cols, used, wanted)
        return frame

    def read_file(
        self, path: Any, observed: bool, where: Any = None, missing: Any = None, **options: Any
    ) -> Any:
        """As `read_table` does, but knowing each column's role."""
        from .._io.read import read_requested

        return read_requested(path, self.request(observed, **options), where, missing)

    def request(self, observed: bool, **options: Any) -> Request:
        """What a file's reader is to know of the columns."""
        numbers = [name for name, content in self.design.contents.items() if content == "numbers"]
        if self.has_numbered_ids:
            numbers += self.id_cols
        if self.axes and not self.design.labels:
            numbers.append(self.output_col)
        codings = dict(self.codings)
        for name in codings.keys() & (() if observed else self.input_cols):
            codings[name] = replace(codings[name], missing=(), missing_ranges=())
        known: dict[str, Any] = {
            "id_cols": self.id_cols,
            "input_cols": self.input_cols,
            "output_col": self.output_col if observed else None,
            "other_cols": {k: v for k, v in self.design.contents.items() if isinstance(k, str)},
            "codings": codings,
            "known_levels": known_levels(dict.fromkeys(numbers, ()) | self._levels),
        }
        return Request(is_for_model=True, outcome=self.design.outcome, **known | options)

    def output_column(self, frame: Frame) -> Column:
        name, labels = self.output_col, self.design.labels
        return read_labelled(frame, name, labels) if labels else frame.column(name, is_output=True)

    def read_inputs(self, values: Any, name: Hashable) -> Column:
        return read_values(values, name, coding=self.codings.get(name, NO_CODING))

    @property
    def _levels(self) -> dict[Hashable, Levels]:
        labels = self.design.labels
        return self.design.levels | ({self.output_col: labels} if labels else {})

    def _columns(self, frame: Frame) -> list[Column]:
        """The inputs, and then the output."""
        return [*map(frame.column, self.input_cols), self.output_column(frame)]

    def _is_one_date(self, at: Any) -> bool:
        """Text such as "2020-03-01", where it names no file."""
        dated = self.axes[0].kind != "numbers" and isinstance(at, str)
        return dated and not os.path.exists(at) and not os.path.splitext(at)[1][1:2].isalpha()

    def _array_keys(self, at: Any) -> Keys:
        """A pandas series has values and an index to give back. Other arrays are only numbers."""
        if self.backend == "pandas" and len(self.input_cols) == 1 and hasattr(at, "array"):
            index = at.index.view() if hasattr(at, "index") else None
            return Keys("pandas", {self.input_cols[0]: own_copy(at)}, index)
        return Keys(self.backend)

    def _array_columns(self, at: Any) -> list[Column]:
        if len(self.input_cols) == 1 and getattr(at, "ndim", 1) == 1 and hasattr(at, "dtype"):
            return [self.read_inputs(at, self.input_cols[0])]
        try:
            array = np.asarray(at)
        except ValueError:
            raise DataError("the inputs have rows of different lengths") from None
        n_dims = len(self.input_cols)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if n_dims == 1 else (1, -1))
        if array.ndim > 2 or array.shape[1] != n_dims:
            raise DataError(
                f"the model has the input columns {list(self.input_cols)}, so the inputs must be "
                f"of shape (n, {n_dims}), not {np.shape(at)}"
            )
        return list(map(self.read_inputs, array.T, self.input_cols))
