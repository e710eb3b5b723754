"""A model's columns: their names and kinds, and how its values go back into a table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .._io.coding import Coding
from .._io.marks import mark_clocks, mark_codings
from .axes import Axis
from .design import PLAIN, Design
from .frames import make_frame
from .ids import Values, objects, split
from .keys import Keys
from .panel import Panel
from .ragged import Floats


@dataclass(frozen=True)
class ModelColumns:
    id_col: Any  # a name, or a list of several, whose IDs are tuples
    input_cols: tuple[Hashable, ...]
    output_col: Hashable
    axes: tuple[Axis, ...] = ()  # empty until the training table has been seen
    backend: str = "pandas"
    clocks: tuple[Hashable, ...] = ()  # the columns that were written as times, such as 1:02.35
    design: Design = PLAIN
    codings: Mapping[Hashable, Coding] = field(default_factory=dict)  # where there is any
    has_numbered_ids: bool = False  # so that a later file's labels must not replace its IDs

    @classmethod
    def named(
        cls, id_col: Any, input_col: Any, output_col: Hashable, design: Design = PLAIN
    ) -> Self:
        several = not isinstance(input_col, str) and hasattr(input_col, "__len__")
        inputs = tuple(input_col) if several else (input_col,)
        # A tuple is one name, as it is in pandas.
        ids = [id_col] if isinstance(id_col, Hashable) else list(id_col)
        names = [*ids, *inputs, output_col]
        for name in names:
            if not isinstance(name, Hashable):
                raise DataError(f"{name!r} is no column's name; only IDs and inputs take a list")
        if not ids or not inputs or len(set(names)) < len(names):
            raise DataError(f"the ID, inputs and output must be different columns, not {names}")
        if output_col in design.names:
            raise DataError(f"{output_col!r} is the output, so it can have no other role")
        return cls(ids if ids[1:] else ids[0], inputs, output_col, design=design)

    @property
    def id_cols(self) -> list[Hashable]:
        return self.id_col if isinstance(self.id_col, list) else [self.id_col]

    @property
    def names(self) -> list[Hashable]:
        return [*self.id_cols, *self.input_cols, self.output_col]

    @property
    def input_col(self) -> Any:
        """As `fit` takes it: a name, or a list of several."""
        return self.input_cols[0] if len(self.input_cols) == 1 else list(self.input_cols)

    def codings_as(self, names: Sequence[Hashable]) -> dict[Hashable, Coding]:
        """The codings, for a table in which the IDs, inputs and output have these other names."""
        renamed = dict(zip(self.names, names, strict=True))
        return {renamed.get(name, name): each for name, each in self.codings.items()}

    def renamed(self, names: ModelColumns) -> Self:
        """For a table whose IDs, inputs and output have the names of another model's."""
        return replace(
            self,
            id_col=names.id_col,
            input_cols=names.input_cols,
            output_col=names.output_col,
            codings=self.codings_as(names.names),
        )

    def results(
        self,
        keys: Keys,
        ids: Values | None,
        x: Floats,
        results: Mapping[str, Floats],
        dtypes: Mapping[Hashable, Any] | None = None,
    ) -> Any:
        """A frame of results in the output's units. The rows' `ids` and `x` serve for the columns
        that `keys` lacks, and `dtypes` gives those IDs their types."""
        columns = {} if ids is None else self.id_columns(ids)
        frame = keys.to_frame(columns | self.decode(x), results, dtypes)
        if keys.backend == "pandas" and self.clocks:
            timed = frame.columns[-len(results) :] if self.output_col in self.clocks else []
            inputs = [name for name in self.input_cols if name in self.clocks and name in frame]
            mark_clocks(frame, [*inputs, *timed])
        return frame

    def id_columns(self, ids: Values) -> dict[Hashable, Any]:
        """IDs as the column, or the columns, that they came from."""
        if not isinstance(self.id_col, list):
            return {self.id_col: ids}
        return dict(zip(self.id_col, split(ids, len(self.id_col)), strict=True))

    def decode(self, x: Floats) -> dict[Hashable, Any]:
        """The input columns, in the user's kinds."""
        pairs = zip(self.input_cols, self.axes, x.T, strict=True)
        return {name: axis.decode(values) for name, axis, values in pairs}

    def to_frame(self, panel: Panel) -> Any:
        ids = self.id_columns(panel.ids.values)
        columns = {name: values.repeat(panel.counts) for name, values in ids.items()}
        columns |= self.decode(panel.x) | {self.output_col: self.design.decode_outputs(panel.y)}
        others = {k: v for k, v in self.design.decode(panel).items() if k not in columns}
        frame = make_frame(columns | others, "pandas")
        mark_clocks(frame, self.clocks)
        mark_codings(frame, self.codings)
        return frame

    def decode_array(self, x: Floats) -> NDArray[Any]:
        """The inputs as one array: (n) for one column, and (n, d) for several."""
        if all(axis.kind == "numbers" for axis in self.axes):
            return x[:, 0] if len(self.axes) == 1 else x
        columns = [np.asarray(values) for values in self.decode(x).values()]
        return columns[0] if len(columns) == 1 else np.stack(list(map(objects, columns)), axis=1)
