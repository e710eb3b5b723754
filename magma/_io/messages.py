"""Pieces of one-line messages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._errors import DataError

_MAX_QUOTED = 60
_MAX_CAUSE = 200


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "...")


def listing(names: Sequence[str], limit: int = 30) -> str:
    return _first_few([quote(name) for name in names], limit)


def on_lines(lines: Sequence[int]) -> str:
    return ("line " if len(lines) == 1 else "lines ") + _first_few(list(map(str, lines)), 5)


def _first_few(items: Sequence[str], limit: int) -> str:
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn a library's failure into a DataError: on damaged files they raise almost anything."""
    try:
        yield
    except (DataError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE] or type(error).__name__
        raise DataError(f"not a readable {kind} file ({cause})") from error
