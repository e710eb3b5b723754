"""Some of a table's rows, as a table of their own."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from .._io.coding import Coding
from .axes import Axis, Column
from .frames import Frame
from .ids import Ids
from .ragged import Ints


class WholeFrame:
    """A table whose columns are each read once, however many parts ask for them."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.column = cache(frame.column)
        self.ids = cache(frame.ids)
        self.axis = cache(lambda name: Axis.of(self.column(name, False)))


class FramePart(Frame):
    """Values are read in the whole table. So all its parts read them alike, count their dates from
    the same day, and name the user's own rows in their messages."""

    def __init__(self, whole: WholeFrame, rows: Ints, hidden: Collection[Hashable] = ()) -> None:
        super().__init__({})
        self._whole = whole
        self.rows = rows
        self.backend = whole.frame.backend
        self.names = [name for name in whole.frame.names if name not in hidden]

    def __contains__(self, name: Hashable) -> bool:
        return name in self._whole.frame

    @property
    def is_ours(self) -> bool:
        return self._whole.frame.is_ours

    @property
    def outcome_of_whole(self) -> str | None:
        return self._whole.frame.outcome_of_whole

    def marked_codings(self, names: Sequence[Hashable]) -> dict[Hashable, Coding]:
        return self._whole.frame.marked_codings(names)

    def is_clock(self, name: Hashable) -> bool:
        return self._whole.frame.is_clock(name)

    def is_empty(self) -> bool:
        return len(self.rows) == 0

    def dtypes(self, names: Sequence[Hashable]) -> dict[Hashable, Any]:
        return self._whole.frame.dtypes(names)

    def place(self, row: int) -> str:
        return self._whole.frame.place(int(self.rows[row]))

    def column(self, name: Hashable, is_output: bool = False) -> Column:
        column = self._whole.column(name, is_output)
        return column._replace(values=column.values[self.rows])

    def axis(self, name: Hashable, column: Column) -> Axis:
        return self._whole.axis(name)

    def length(self, name: Hashable) -> int:
        return len(self.rows)

    def categories(self, name: Hashable) -> tuple[Any, ...] | None:
        return self._whole.frame.categories(name)

    def may_hold_text(self, name: Hashable) -> bool:
        return self._whole.frame.may_hold_text(name)

    def _values(self, name: Hashable) -> Any:
        values = self._whole.frame.series(name).iloc[self.rows]
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array

    def ids(self, name: Hashable | list[Hashable]) -> tuple[Ids, Ints]:
        if isinstance(name, list):
            return super().ids(name)
        known, codes = self._whole.ids(name)
        codes = codes[self.rows]
        # The last place stands for a missing ID.
        is_here = np.zeros(len(known) + 1, dtype=bool)
        is_here[codes] = True
        places = np.append(is_here[:-1].cumsum() - 1, -1)
        return known.take(np.flatnonzero(is_here[:-1])), places[codes]
