"""The rows that are dropped for a missing ID, input or output, and what is said of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError, warn
from .frames import Frame
from .ragged import Floats, Ints

_FILL_DOWN = (
    "; if an ID is written only on its individual's first row, fill it down: in the spreadsheet, "
    "or with pandas' ffill"
)


class NoRowsError(DataError):
    """Every row has a missing value."""


class Gaps(NamedTuple):
    kept: NDArray[np.bool_]
    n_dropped: int
    causes: Counter[Hashable]  # the missing cells of each column
    first: str  # where the first is, with any advice

    @classmethod
    def of(
        cls, missing: dict[Hashable, NDArray[np.bool_]], frame: Frame, codes: Ints, x: Floats
    ) -> Gaps:
        kept = ~np.logical_or.reduce(list(missing.values()))
        causes = Counter({name: int(rows.sum()) for name, rows in missing.items()})
        first = frame.place(int(kept.argmin())) + _FILL_DOWN * _is_written_once(codes, x)
        return cls(kept, len(kept) - int(kept.sum()), causes, first)

    def report(self, n_rows: int) -> None:
        causes = ", ".join(f"{count} in {name!r}" for name, count in self.causes.items())
        if self.n_dropped == n_rows:
            raise NoRowsError(f"the table is empty: every row has a missing value ({causes})")
        warn(
            f"dropped {self.n_dropped} of {n_rows} rows with a missing value ({causes}); "
            f"the first is {self.first}"
        )


def _is_written_once(codes: Ints, x: Floats) -> bool:
    """Whether the rows without an ID follow rows whose IDs are never repeated."""
    named = codes[codes >= 0]
    blank = (codes < 0) & ~np.isnan(x[:, 0])
    return bool(codes[0] >= 0 and blank.any() and len(named) == named.max() + 1)
