"""Inputs that are written as labels: Week 4, wk4, 3 months, Jan."""

import re
from collections.abc import Iterable

from .dates import month_number
from .text import fold, simplify

_LABEL = re.compile(r"(?P<before>\D*?)(?P<minus>-?)(?P<number>\d+(?:[.,]\d+)?)(?P<after>\D*)")
_ORDINAL = re.compile(r"^(st|nd|rd|th)(?![a-z])")
_CALENDAR_UNIT = re.compile(r"mo|mos|mth|month|y|yr|year|week|day|visit")
_HYPHENATED = re.compile(r"[^\W\d_]-\d")
_MONTH = "month's name"


def split_label(text: str) -> tuple[str, str] | None:
    """The words that the labels of one series share, and the number. Its sign is provisional."""
    text = fold(simplify(text))
    if month := month_number(text.rstrip(".")):
        return _MONTH, str(month)
    parts = _LABEL.fullmatch(text)
    if parts is None:
        return None
    before, after = (
        re.sub(r"[\s_.#-]+", "", words).removesuffix("s") if len(words) > 2 else words.strip(" _.")
        for words in (parts["before"], _ORDINAL.sub("", parts["after"]))
    )
    if not (before + after)[:1].isalpha():
        return None
    return f"{before}#{after}", parts["minus"] + parts["number"].replace(",", ".")


def is_step(text: str) -> bool:
    """Whether a cell is a label, rather than a number with its unit such as 5 kg."""
    words = (split_label(text) or ("", ""))[0]
    return bool(words) and (words[0] != "#" or bool(_CALENDAR_UNIT.fullmatch(words[1:])))


def label_numbers(texts: list[str], are_signed: bool = False) -> list[str]:
    """The numbers in labels. Where each is joined to its word by a hyphen, that is no sign."""
    numbers = [(split_label(text) or ("", text))[1] for text in texts]
    if are_signed or not all(map(_HYPHENATED.search, texts)):
        return numbers
    return [number.lstrip("-") for number in numbers]


def has_signed_labels(texts: Iterable[str]) -> bool:
    """Whether labels such as Day0 show that the hyphen of those such as Day-1 is a sign."""
    return {bool(_HYPHENATED.search(text)) for text in texts if is_step(text)} == {True, False}
