"""Numbers as people write them: either decimal mark, grouped digits, accountants' signs."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .cells import AmbiguityError, Cells
from .text import simplify

DECIMAL_HINT = 'pass decimal="." or "," (--decimal)'
INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
# Digits that a number would not keep.
CODE = re.compile(r"\s*(0\d+|\d{19,})\s*")
PLAIN = {
    mark: re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9](\d{{0,2}}([{other} '’_])\d{{3}}(\2\d{{3}})*{indian})"
        rf"([{mark}]\d*)?",
        re.ASCII,
    )
    for mark, other, indian in ((".", ",", r"|\d?(,\d\d)+,\d{3}"), (",", ".", ""))
}
_INFINITY = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class DecimalClues:
    """What decides whether 1,234 is about one or about a thousand, when its column does not."""

    given: str | None = None
    # The marks that the file's other numbers use. Finding them is work, and rarely needed.
    elsewhere: Callable[[], set[str]] = set
    # The file's separator, which hints at its locale.
    sep: str | None = ","
    # The mark of this column in the table that the model learned from.
    usual: str | None = None


def to_number(text: str, mark: str) -> float | int | None:
    if INTEGER.fullmatch(text):
        return int(text)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    if PLAIN[mark].fullmatch(text):
        return float(text.replace(mark, "."))
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^\d{mark}-]", "", text).replace(mark, "."))
    infinity = _INFINITY.fullmatch(text)
    return float(infinity[1] + "inf") if infinity else None


def is_number(text: str) -> bool:
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def evident_mark(text: str) -> str | None:
    """The decimal mark, if the text is a number under only one."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if to_number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def evident_marks(texts: Iterable[str]) -> set[str]:
    return {mark for mark in map(evident_mark, texts) if mark}


def mark_beside_commas(cells: Cells) -> str | None:
    """The decimal mark that a column shows, if it has numbers with commas."""
    examples = (shape.replace("0", "1") for shape in cells.shapes if "," in shape)
    if not any(is_number(simplify(example)) for example in examples):
        return None
    return next(filter(None, map(evident_mark, map(simplify, cells.texts))), None)


def plain_numbers(cells: Cells, clues: DecimalClues) -> NDArray[Any] | None:
    """Convert at once a column that leaves nothing to decide."""
    if all(map(INTEGER.fullmatch, cells.shapes)):
        return np.array(cells.texts, dtype=np.int64)
    point = clues.given == "." or (clues.given is None and clues.sep == ",")
    if point and all(map(PLAIN["."].fullmatch, cells.shapes)):
        return np.array(cells.texts, dtype=np.float64)
    return None


def parse_numbers(
    cells: Cells, clues: DecimalClues, notes: list[str], seconds: dict[int, float] | None = None
) -> NDArray[Any]:
    """One number for each distinct text. `seconds` has those already read as durations."""
    values: list[float] = [np.nan] * len(cells.texts)
    known = {position: cells.texts[position] for position in cells.typed} | (seconds or {})
    for position, value in known.items():
        values[position] = int(value) if INTEGER.fullmatch(str(value)) else float(value)
    written = {position: text for position, text in cells.present.items() if position not in known}
    if unread := [position for position, text in written.items() if not is_number(text)]:
        raise cells.refusal(unread, "a number")

    mark = clues.given or _decide_mark(cells, written, clues, notes)
    for position, text in written.items():
        number = to_number(text, mark)
        if number is None:
            raise DataError(
                f"{cells.describe(position)} is not a number when the decimal mark is {mark!r}; "
                + (DECIMAL_HINT if clues.given else "the column mixes decimal points and commas")
            )
        values[position] = number
    _doubt_brackets(cells, written, values, notes)
    whole = all(isinstance(value, int) for value in values)
    return np.array(values, dtype=np.int64 if whole else np.float64)


def _doubt_brackets(
    cells: Cells, written: dict[int, str], values: list[float], notes: list[str]
) -> None:
    """(61.0) is negative in accounts, but only a remark among values that keep far from zero."""
    marked = {position for position, text in written.items() if text[-1] in ")-"}
    others = [values[position] for position in cells.present.keys() - marked] if marked else []
    if others and min(others) > np.median(others) / 10 > 0:
        position = min(marked)
        notes.append(
            f"{cells.describe(position)} was read as {values[position]:g}, although all the plain "
            "values are positive; write it as a plain number, or list it in missing= (--missing)"
        )


def _decide_mark(
    cells: Cells, written: dict[int, str], clues: DecimalClues, notes: list[str]
) -> str:
    own = next(filter(None, map(evident_mark, written.values())), None)
    if own:
        return own
    doubtful = {position: text for position, text in written.items() if re.search("[.,]", text)}
    if not doubtful:
        return "."
    position, text = next(iter(doubtful.items()))
    points_only = not any("," in text for text in doubtful.values())
    if points_only and clues.sep == ",":
        return "."
    elsewhere = clues.elsewhere()
    if len(elsewhere) == 1:
        (mark,) = elsewhere
        if mark not in text:
            notes.append(
                f"{cells.describe(position)} was read as {to_number(text, mark):g}, because other "
                f"columns have {mark!r} as their decimal mark; if that is wrong, {DECIMAL_HINT}"
            )
        return mark
    if points_only and not elsewhere and clues.sep != ";":
        return "."
    if clues.usual:
        return clues.usual
    raise AmbiguityError(
        f"{cells.describe(position)} could be {to_number(text, '.'):g} or "
        f"{to_number(text, ','):g}; {DECIMAL_HINT}"
    )
