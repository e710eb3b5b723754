"""A column of cells, reduced to its distinct texts so that each is parsed once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataError
from .messages import listing, quote
from .text import clean, is_missing, shapes_of, simplify

_PROBE_ROWS = 20_000


class AmbiguityError(DataError):
    """The cells can be read in two ways, and an option decides."""


def is_text(column: pd.Series) -> bool:
    """Whether the column still has to be converted."""
    return column.dtype.kind not in "ifM"


def _uses_all_categories(column: pd.Series) -> bool:
    used = np.zeros(len(column.cat.categories), dtype=bool)
    used[column.cat.codes.to_numpy()] = True
    return bool(used.all())


@dataclass(frozen=True)
class Cells:
    """Row r holds `texts[codes[r]]`, and stands on `lines[r]` if it comes from a table."""

    name: str
    texts: list[str]
    codes: NDArray[Any]
    lines: pd.Index | None = None
    # Which texts stand for a workbook's number cells, whose decimal mark is never in doubt.
    typed: frozenset[int] = frozenset()

    @classmethod
    def of(cls, column: pd.Series, *, placed: bool = True, distinct: bool = False) -> "Cells":
        """Take a column of strings, among which a workbook may have put numbers."""
        codes: NDArray[Any]
        probe = column.iloc[: 0 if distinct or len(column) <= _PROBE_ROWS else _PROBE_ROWS]
        if probe.nunique() > 0.9 * _PROBE_ROWS:
            # Timestamps rarely repeat, so looking for repeats would cost more than it saves.
            codes, found = np.arange(len(column)), pd.Index(column, dtype=column.dtype)
        elif column.dtype == "category" and _uses_all_categories(column):
            codes, found = column.cat.codes.to_numpy(np.intp), column.cat.categories
        else:
            codes, found = pd.factorize(column)
        texts, typed = np.asarray(found, dtype=object).tolist(), frozenset[int]()
        if found.dtype == object and found.inferred_type != "string":
            typed = frozenset(i for i, cell in enumerate(texts) if not isinstance(cell, str))
            texts = list(map(str, texts))
        return cls(str(column.name), texts, codes, column.index if placed else None, typed)

    @cached_property
    def shapes(self) -> set[str]:
        return shapes_of(self.texts)

    @cached_property
    def present(self) -> dict[int, str]:
        """The texts that are not missing, simplified, by their position in `texts`."""
        simple = enumerate(map(simplify, self.texts))
        return {position: text for position, text in simple if not is_missing(text)}

    def describe(self, position: int) -> str:
        """Say where a text first occurs, to start a message."""
        text = quote(clean(self.texts[position]))
        if self.lines is None:
            return f"{self.name}: {text}"
        line = self.lines[int(np.argmax(self.codes == position))]
        if self.lines.name != "line":
            return f"{quote(self.name)} holds {text} in row {line}, which"
        return f"line {line}, column {quote(self.name)}: {text}"

    def refusal(self, positions: list[int], kind: str) -> DataError:
        """The error for texts that are not of their column's kind. It lists them all."""
        texts = list(dict.fromkeys(clean(self.texts[position]) for position in positions))
        message = f"{self.describe(positions[0])} is not {kind}"
        if texts[1:]:
            message += f", nor {'are' if texts[2:] else 'is'} {listing(texts[1:])}"
        if self.lines is not None:
            message += (
                "; list any that stand for no value in read_table's missing=, as in "
                f"missing=[{listing(texts[:3])}] (--missing)"
            )
        return DataError(message)

    def spread(self, values: Any) -> pd.Series:
        """Go from one value for each distinct text to one for each row."""
        rows = values.take(self.codes)
        return pd.Series(rows, index=self.lines, name=self.name, dtype=values.dtype, copy=False)
