"""The way out: results beside the user's own IDs and inputs, in the user's kind of frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._io.marks import mark_index_keys
from . import foreign
from .frames import make_frame
from .ragged import Ints


class Keys(NamedTuple):
    """A copy of a table's ID and input columns, exactly as they came."""

    backend: str
    columns: Mapping[Hashable, Any] = {}
    index: Any = None  # pandas', which may hold keys too

    def take(self, rows: Ints) -> Keys:
        """Some of the rows, with their index."""
        pick = foreign.take if self.backend != "pandas" else lambda values, rows: values[rows]
        columns = {name: pick(values, rows) for name, values in self.columns.items()}
        return Keys(self.backend, columns, None if self.index is None else self.index[rows])

    def tile(self, n_rows: int, count: int) -> Keys:
        """The rows once for each of several individuals, whom the index would not tell apart."""
        if count == 1:
            return self
        return self._replace(index=None).take(np.tile(np.arange(n_rows), count))

    def to_frame(
        self,
        keys: Mapping[Hashable, Any],
        results: Mapping[str, Any],
        dtypes: Mapping[Hashable, Any] | None = None,
    ) -> Any:
        """`keys` names the key columns in order, with values for those that the table lacked."""
        # A name both in the index and among the columns would be ambiguous in a merge.
        levels = [] if self.index is None else self.index.names
        columns = {
            name: self._own(name) if name in self.columns else values
            for name, values in keys.items()
            if name not in levels
        }
        for name, values in results.items():
            columns[f"forecast_{name}" if name in keys else name] = values
        frame = make_frame(columns, self.backend, dtypes)
        if self.index is not None:
            frame.index = self.index.copy()
            mark_index_keys(frame, keys)
        return frame

    def _own(self, name: Hashable) -> Any:
        values = self.columns[name]
        if self.backend != "pandas" or str(values.dtype) != "object":
            return values
        import pandas as pd

        # Left to itself, pandas would give objects the type that it finds best.
        return pd.Series(values, dtype=object)
