"""Find the header among a table's first rows, and the wanted columns in it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from .._errors import DataError
from .dates import is_date
from .durations import to_seconds
from .labels import split_label
from .messages import WIDE_HINT, listing, quote
from .numbers import is_number
from .request import Request
from .text import fold, is_missing, simplify

HEAD_ROWS = 200
_BRACKETED = re.compile(r"[(\[].*[)\]]")
# Digits occur in a unit only as a power (m2, s^-1) or a reciprocal (1/s).
_UNIT = re.compile(r"[(\[].*[)\]]|(1/)?(\D|(?<=[a-z^])-?[123](?!\d))*")

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The header's cells, and the position of its last row among the first rows."""

    labels: list[str]
    row: int


def label_key(label: str) -> str:
    """NONMEM's header, like NumPy's, starts with a # so that programs pass over it."""
    return fold(label).lstrip("# ") or fold(label)


def is_value(text: str) -> bool:
    text = simplify(text)
    if not any(map(str.isdigit, text)):
        return text.lower().lstrip("+-") in ("inf", "infinity", "∞")
    return is_number(text) or is_date(text) or to_seconds(text) is not None


def find_header(rows: Rows, request: Request) -> Header | None:
    """The first row, or pair of rows, with every required name; better still, with the ID too."""
    if not request.required:
        return None
    wanted, required = set(map(label_key, request.names)), set(map(label_key, request.required))
    found = None
    for position, row in enumerate(rows):
        labels = list(row)
        names = set(map(label_key, labels))
        if position and not required <= names and not any(map(is_value, row)):
            labels = _merge(rows[position - 1], row, wanted)
            names = set(map(label_key, labels))
        if request.wide and _filled(labels) <= len(wanted):
            continue  # A title, which has no columns of outputs beside it.
        if wanted <= names:
            return Header(labels, position)
        if required <= names and (found is None or _filled(labels) > _filled(found.labels)):
            found = Header(labels, position)
    return found


def _merge(upper: Sequence[str], lower: Sequence[str], wanted: set[str]) -> list[str]:
    return [
        next((name for name in (low, top, f"{top} {low}") if label_key(name) in wanted), low or top)
        for top, low in zip_longest(upper, lower, fillvalue="")
    ]


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def guess_header(rows: Rows, request: Request) -> Header | None:
    """The fullest row of words above the data. Titles and metadata fill fewer cells."""
    table = {i: row for i, row in enumerate(rows) if any(row) and not row[0].startswith("```")}
    if not table:
        return None
    if request.wide:
        fullest = max(map(_filled, table.values()))
        first = next(i for i, row in table.items() if _filled(row) >= fullest - 1)
        return Header(list(rows[first]), first)
    counts = Counter(map(_filled, table.values()))
    typical = max(counts, key=lambda count: (counts[count] * count, count))
    wanted = set(map(label_key, request.names))
    scores: dict[int, tuple[int, bool, bool, int]] = {}
    for position, row in table.items():
        n_values, n_named = sum(map(is_value, row)), len(wanted.intersection(map(label_key, row)))
        if n_values and scores and _filled(row) >= typical:
            break
        if n_values < _filled(row) and _filled(row) >= typical - 1 and _filled(row) > typical / 2:
            comment = row[0].startswith("# ")
            scores[position] = n_named, not n_values, not comment, len(set(row) - {""})
    if not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    return Header(list(rows[best]), best)


def first_data_row(rows: Rows, header: Header, names: Sequence[str], request: Request) -> int:
    """The position after the header, or after a row of units under it."""
    filled = (i for i in range(header.row + 1, len(rows)) if any(rows[i]))
    start, following = next(filled, None), next(filled, None)
    if start is None or following is None:
        return header.row + 1
    first, second = (dict(zip(names, rows[i], strict=False)) for i in (start, following))
    value_cols = request.value_cols or [
        name for name, cell in second.items() if name not in request.id_cols and is_value(cell)
    ]
    values = [first.get(name, "") for name in value_cols]
    if not values or any(is_value(cell) or not _UNIT.fullmatch(cell) for cell in values):
        return start
    identity = first.get(request.id_col) if request.id_col else None
    if all(map(is_missing, values)):
        return start + (identity == "" and "-" in values)
    if identity and any(identity in row for row in rows[following:] if identity != "-"):
        return start
    if identity not in ("", "-") and not all(map(_BRACKETED.fullmatch, filter(None, values))):
        units = listing([cell for cell in rows[start] if cell])
        request.notes.append(f"the row under the header was left out as units: {units}")
    return start + 1


def name_columns(labels: Sequence[str], request: Request) -> list[str]:
    """Unique names, with the caller's spelling for those it named. An unnamed column gets ''."""
    names = list(labels)
    exact = {name for name in request.every_name if name in labels}
    claimed: set[int] = set()
    for name in request.every_name:
        matches = [i for i, label in enumerate(labels) if label == name] or [
            i
            for i, label in enumerate(labels)
            if label_key(label) == label_key(name) and label not in exact and i not in claimed
        ]
        if len(matches) > 1:
            raise DataError(
                f"{len(matches)} columns could be {quote(name)}: "
                f"{listing([labels[i] for i in matches])}; give each its own name"
            )
        if matches:
            names[matches[0]] = name
            claimed.add(matches[0])
    if request.wide and names[:1] == [""] and request.names and request.names[0] not in names:
        names[0] = request.names[0]  # The corner of a wide table is often blank.
    if not set(request.required) <= set(names):
        raise missing_columns(names, request)
    taken, seen = set(names) | set(request.every_name), set()
    for position, name in enumerate(names):
        if name and name in seen:
            # An input that heads two columns stays the same input.
            copies = (
                name + (" " * copy if request.wide == "rows" else f".{copy}")
                for copy in range(1, len(taken) + len(names))
            )
            names[position] = next(copy for copy in copies if copy not in taken)
            taken.add(names[position])
        seen.add(name)
    return names


def missing_columns(labels: Sequence[str], request: Request) -> DataError:
    present = set(map(label_key, labels))
    absent = [
        name for name in request.required if label_key(name) not in present
    ] or request.required
    existing = listing([label for label in labels if label])
    return DataError(
        f"no column {listing(absent)}; the columns are {existing}{_if_wide(labels, request)}"
    )


def _if_wide(labels: Sequence[str], request: Request) -> str:
    present, wanted = set(map(label_key, labels)) - {""}, set(map(label_key, request.names))
    if request.wide or min(len(present - wanted), len(wanted - present)) < 2:
        return ""
    has_ids = present.issuperset(map(label_key, request.id_cols))
    inputs = (re.search(r"\d", label) or split_label(label) for label in labels)
    return f"; {WIDE_HINT}" if not has_ids or any(inputs) else ""


def no_header(rows: Rows) -> DataError:
    first = next((row for row in rows if any(row)), None)
    if first is None:
        return DataError("the file is empty")
    return DataError(
        f"no header row of column names; the table starts with {listing(first, 5)}; {WIDE_HINT}"
    )
