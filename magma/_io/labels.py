"""Inputs that are written as labels: Week 4, wk4, 3 months, Jan."""

import re

from .dates import month_number
from .text import fold, simplify

_LABEL = re.compile(r"(?P<before>\D*?)(?P<minus>-?)(?P<number>\d+(?:[.,]\d+)?)(?P<after>\D*)")
_ORDINAL = re.compile(r"^(st|nd|rd|th)(?![a-z])")
_CALENDAR_UNIT = re.compile(r"mo|mos|mth|month|y|yr|year|week|day|visit")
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


def label_numbers(texts: list[str]) -> list[str]:
    """The numbers in labels. Where each is joined to its word by a hyphen, that is no sign."""
    numbers = [(split_label(text) or ("", text))[1] for text in texts]
    hyphenated = all(re.search(r"[^\W\d_]-\d", text) for text in texts)
    return [number.lstrip("-") for number in numbers] if hyphenated else numbers
