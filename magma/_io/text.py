"""Text as it is compared: without padding, in one Unicode form, and in one spelling."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# In lower case. A spreadsheet's other errors, such as #DIV/0!, are reported rather than dropped.
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"nil", "missing", "\\n", ".", "..", "...", "?", "-", "--", "---", "–", "—"}
)
#: Written just as its number is: 2, 2.0 and 0.5, but not 02 or 0.50.
PLAIN_NUMERAL = re.compile(r"-?(0|[1-9][0-9]{0,14})([.,](0|[0-9]{0,14}[1-9]))?")
_PADDING = re.compile(r"^[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+$")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))\.0+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]\d{1,3})?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[+-][\d:]+)?)?")
_ANY_CASE = re.compile(r"true|false|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.IGNORECASE)


def clean(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def clean_id(text: str) -> str:
    """Also make each run of spaces one plain space, since nobody can see the difference."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def are_clean_ids(texts: Sequence[str]) -> bool:
    """A quick test that passes most columns whose IDs `clean_id` would leave alone."""
    joined = f" {' '.join(texts)} "
    return joined.isprintable() and "  " not in joined and unicodedata.is_normalized("NFC", joined)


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


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", clean(name)).casefold().split())


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_gap(text: str) -> bool:
    """R's NA and the like, among categories. "None" is often a treatment, and "-" a result."""
    return is_missing(text) and text.lower() not in ("none", "nil", "-")


def shapes_of(texts: Sequence[str]) -> set[str]:
    """The texts with every digit as 0. A clean column has few, so they are quick to check."""
    if not texts:
        return set()
    joined = "\0".join(texts).encode(errors="replace").translate(_DIGITS_TO_ZERO) + b"\0"
    if not joined.strip(b"0\0") and joined.count(0) == len(texts):
        return {"0" * length for length in set(map(len, texts))}
    first = joined[: joined.index(0) + 1]
    uniform = len(joined) == len(first) * len(texts) and joined == first * len(texts)
    return set((first if uniform else joined)[:-1].decode().split("\0"))


def spelling(label: Any, *, loose: bool = False) -> str:
    """One text for a label, whichever type or file it came in: 7, 7.0 and "7.0" all give "7".

    `loose` also reads "007" and "1.10" as numbers, as other programs do.
    """
    if isinstance(label, str):
        return _respelled(label, loose)
    if isinstance(label, tuple):
        return "\0".join(spelling(part, loose=loose) for part in label)
    if isinstance(label, bytes):
        return _respelled(label.decode(errors="backslashreplace"), loose)
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        return f"{np.timedelta64(label) / np.timedelta64(1, 's')} s"
    if isinstance(label, np.datetime64):
        return _respelled(
            str(np.datetime_as_string(label, "ns" if _is_fine(label) else "s")), False
        )
    return _respelled(str(label), isinstance(label, float | np.floating | Decimal))


def _is_fine(date: np.datetime64) -> bool:
    return bool(date != date.astype("M8[s]"))


def _respelled(text: str, loose: bool) -> str:
    if text.isascii() and text.isalnum() and not loose and text[0] not in "TF":
        return text
    text = simplify(clean_id(text))
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    if loose and _NUMBER.fullmatch(text):
        digits = f"{Decimal(text):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if _ISO_DATE.fullmatch(text):
        return _instant(text)
    return text.lower() if _ANY_CASE.fullmatch(text) else text


def _instant(text: str) -> str:
    try:
        moment = datetime.datetime.fromisoformat(text)
        moment = moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta())
    except (ValueError, OverflowError):
        return text
    nanoseconds = re.search(r"\.\d{6}(\d*)", text)
    return moment.isoformat(" ", "microseconds") + (nanoseconds[1] if nanoseconds else "").rstrip(
        "0"
    )
