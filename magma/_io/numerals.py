"""Whether a column of text holds numbers, or labels that only look like them."""

from collections.abc import Iterable, Sequence

from .durations import to_seconds
from .numbers import CODE, is_number
from .text import PLAIN_NUMERAL, is_gap, shapes_of, simplify, spelling

#: A column with more distinct values than this is a measurement, even with 1.1 beside 1.10.
FEW_LEVELS = 30
TRUTHS = {"true": 1.0, "false": 0.0}


def is_amount(text: str, n_distinct: int) -> bool:
    """A number, or a time such as 1:02.35. With a unit, as in 12h, it is a label if its column has
    only a few distinct values."""
    text = simplify(text)
    if is_number(text):
        return True
    return (":" in text or n_distinct > FEW_LEVELS) and to_seconds(text) is not None


def are_truths(distinct: Iterable[str]) -> bool:
    return all(text.lower() in TRUTHS or is_gap(text) for text in map(simplify, distinct))


def are_amounts(distinct: Sequence[str]) -> bool:
    """Whether these texts are all numbers, and reading them so would keep what they say."""
    for shape in shapes_of(distinct):
        example = simplify(shape).replace("0", "1")
        if not (is_amount(example, len(distinct)) or is_gap(example)):
            return False
    return not are_codes(distinct)


def are_codes(distinct: Sequence[str]) -> bool:
    """Whether a conversion would lose the zeros of 007, or make one value of 1.1 and 1.10."""
    if any(map(CODE.fullmatch, distinct)):
        return True
    if len(distinct) > FEW_LEVELS:
        return False
    as_written = {spelling(text.replace(",", ".")) for text in distinct}
    as_numbers = {spelling(text, loose=True) for text in as_written}
    return len(as_numbers) < len(as_written)


def are_plain_numerals(distinct: Iterable[str]) -> bool:
    """Whether labels are written just as their numbers are, so that a conversion loses nothing."""
    return all(PLAIN_NUMERAL.fullmatch(text) or is_gap(text) for text in map(simplify, distinct))
