"""A column of cells, reduced to its distinct texts so that each is parsed once."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataError
from .messages import quote

# In lower case. A spreadsheet's other errors, such as #DIV/0!, are reported rather than dropped.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"nil", "missing", "\\n", ".", "..", "...", "?", "-", "--", "---", "–", "—"}
)
_PADDING = re.compile(r"^[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+$")
_PROBE_ROWS = 20_000
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)


class AmbiguityError(DataError):
    """The cells can be read in two ways, and an option decides."""


def clean(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def simplify(text: str) -> str:
    """Give a number or a date ASCII digits, signs and spaces."""
    if text.isascii():
        return text.strip()
    # NFKC alone would turn 10² into 102.
    letters = (c if unicodedata.category(c) == "No" else _compatible(c) for c in clean(text))
    return "".join(letters)


def _compatible(letter: str) -> str:
    if letter in "−–":
        return "-"
    if letter.isdecimal():
        return str(int(letter))
    return unicodedata.normalize("NFKC", letter)


def is_text(column: pd.Series) -> bool:
    """Whether the column still has to be converted."""
    return column.dtype.kind not in "ifM"


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def shapes_of(texts: Sequence[str]) -> set[str]:
    """The texts with every digit as 0. A clean column has few, so they are quick to check."""
    if not texts:
        return set()
    joined = "\0".join(texts).encode(errors="replace").translate(_DIGITS_TO_ZERO) + b"\0"
    first = joined[: joined.index(0) + 1]
    uniform = len(joined) == len(first) * len(texts) and joined == first * len(texts)
    return set((first if uniform else joined)[:-1].decode().split("\0"))


@dataclass(frozen=True)
class Cells:
    """Row r holds `texts[codes[r]]`, and stands on `lines[r]` if it comes from a file."""

    name: str
    texts: list[str]
    codes: NDArray[Any]
    lines: pd.Index | None = None
    # Which texts stand for a workbook's number cells, whose decimal mark is never in doubt.
    typed: frozenset[int] = frozenset()

    @classmethod
    def of(cls, column: pd.Series, *, from_file: bool = True) -> "Cells":
        """Take a column of strings, among which a workbook may have put numbers."""
        codes: NDArray[Any]
        if len(column) > _PROBE_ROWS and column.iloc[:_PROBE_ROWS].nunique() > 0.9 * _PROBE_ROWS:
            # Timestamps rarely repeat, so looking for repeats would cost more than it saves.
            codes, distinct = np.arange(len(column)), pd.Index(column, dtype=column.dtype)
        else:
            codes, distinct = pd.factorize(column)
        texts, typed = np.asarray(distinct, dtype=object).tolist(), frozenset[int]()
        if distinct.dtype == object and distinct.inferred_type != "string":
            typed = frozenset(i for i, cell in enumerate(texts) if not isinstance(cell, str))
            texts = list(map(str, texts))
        return cls(str(column.name), texts, codes, column.index if from_file else None, typed)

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
        return f"line {line}, column {quote(self.name)}: {text}"

    def spread(self, values: Any) -> pd.Series:
        """Go from one value for each distinct text to one for each row."""
        rows = values.take(self.codes)
        return pd.Series(rows, index=self.lines, name=self.name, dtype=values.dtype, copy=False)
