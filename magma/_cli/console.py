"""Standard output and standard error."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import printable


def use_utf8() -> None:
    """Results are UTF-8 whatever the locale, as the files are."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def say(text: str) -> None:
    """Print text that may come from a file."""
    print(printable(text))


def report(kind: str, message: str) -> None:
    print(f"magma: {kind}: {printable(' '.join(message.splitlines()))}", file=sys.stderr)


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory" + (f": {error}" if str(error) else "")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Report each warning once, although several models may read the same table."""
    seen = set()

    def show(message: Warning | str, *details: Any, **named: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            report("warning", str(message))

    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield


def drop_unwritable_output() -> None:
    """Otherwise Python tries again on its way out, and complains."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
