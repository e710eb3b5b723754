"""What magma raises and warns about when the data are at fault."""

import importlib
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType

_PACKAGE = str(Path(__file__).parent)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

Notes = list[tuple[str, type[Warning]]]
_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)


class DataError(ValueError):
    """The data cannot be used. The message names the cause, and the column and row if any.

    It is a `ValueError`.

    Examples
    --------
    >>> import magma
    >>> try:
    ...     magma.tidy_table({"ID": [1], "Input": [0], "Output": ["slow"]})
    ... except magma.DataError as error:
    ...     print(str(error).partition(";")[0])
    'Output' holds 'slow' in row 0, which is not a number
    """


class DataWarning(UserWarning):
    """The data were usable, but some were left out, changed or in doubt.

    It is a `UserWarning`, so the `warnings` module can silence it or make it an error.

    Examples
    --------
    >>> import warnings
    >>> import magma
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     table = magma.tidy_table({"ID": [1, 1], "Input": [0, 1], "Output": [2.5, None]})
    >>> caught[0].category is magma.DataWarning, len(table)
    (True, 1)
    """


class ApproximationWarning(UserWarning):
    """`max_nodes` binds, so the mean process is approximate. It is a `UserWarning`.

    Examples
    --------
    >>> import magma
    >>> import warnings
    >>> table = magma.simulate(10, 8).data
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = magma.Magma("eq", "matern12", max_nodes=5).fit(table)
    >>> magma.ApproximationWarning in [warning.category for warning in caught]
    True
    """


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey, other than tabs and line feeds."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in magma it arises."""
    if (notes := _notes.get()) is not None:
        notes.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[Notes]:
    """Keep this thread's warnings, for whoever asked for the work to issue them."""
    token = _notes.set(notes := Notes())
    try:
        yield notes
    finally:
        _notes.reset(token)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"{purpose} needs {package}: run `pip install {package}`, "
            f"or install magma-gp with its extra, magma-gp[{extra}]"
        ) from error
