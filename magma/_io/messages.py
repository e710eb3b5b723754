"""Pieces of one-line messages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._errors import DataError, printable

WIDE_HINT = (
    'if the table is wide, pass wide="rows" to read_table for an individual in each row, or '
    'wide="columns" for one in each column (--wide)'
)
_MAX_QUOTED = 60
_MAX_CAUSE = 200


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "...")


def listing(names: Sequence[str], limit: int = 30) -> str:
    return _first_few([quote(name) for name in names], limit)


def on_lines(lines: Sequence[int]) -> str:
    return ("line " if len(lines) == 1 else "lines ") + _first_few(list(map(str, lines)), 5)


def row_name(index: Any, row: int) -> str:
    """Where a frame's row is in its file."""
    return f"{'line' if index.name == 'line' else 'row'} {index[row]}"


def _first_few(items: Sequence[str], limit: int) -> str:
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def cause_of(error: BaseException) -> str:
    """A library's message, on one short line."""
    return printable(" ".join(str(error).split())[:_MAX_CAUSE] or type(error).__name__)


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn a library's failure into a DataError: on damaged files they raise almost anything."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"not a readable {kind} file ({cause_of(error)})") from error
