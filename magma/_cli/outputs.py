"""Where results go. Each destination is checked before the work that would fill it."""

from __future__ import annotations

import errno
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

from .. import write_table
from .._errors import printable
from .._io.durations import format_clock
from .._io.marks import is_clock
from .._io.source import PARQUET_SUFFIXES
from .._io.write import with_texts


def is_file(path: str | None) -> bool:
    """Whether a table's destination is not standard output."""
    return path not in (None, "-")


def check_destination(path: str, *others: str | None) -> None:
    """Refuse a path that cannot be written, or that is one of the command's other files."""
    if path in ("", "-"):
        raise ValueError(f"the output must be a file's name, not {path!r}")
    target = Path(os.path.expanduser(path))
    if target.is_dir() or path.endswith(os.sep):
        raise OSError(errno.EISDIR, "is a folder, so give a file's name", path)
    if target.exists() and not target.is_file():
        return  # a device or a pipe holds nothing to harm
    for other in others:
        if other is not None and _is_same(target, Path(os.path.expanduser(other))):
            raise ValueError(f"writing {path} would overwrite {other}: choose another name")
    folder = Path(os.path.realpath(target)).parent
    if not folder.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist", path)
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)


def check_table_destination(path: str | None, *others: str | None) -> None:
    """Also try the format, which may be unknown or need an extra."""
    if path is None or not is_file(path):
        return
    check_destination(path, *others)
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder, Path(path).name)
        try:
            write_table(pd.DataFrame({"ID": [1]}), trial)
        except ValueError as error:
            raise ValueError(str(error).replace(str(trial), path)) from None


def write(table: pd.DataFrame, path: str | None) -> None:
    if path is not None and is_file(path):
        write_table(table, path)
    else:  # Through a pipe too, it may end on a terminal.
        write_table(with_texts(table, printable), sys.stdout)


def with_clocks(table: pd.DataFrame, path: str | None) -> pd.DataFrame:
    """Write the columns that came in as m:ss so. Parquet is for programs, and keeps its types."""
    if not {suffix.lower() for suffix in Path(path or "").suffixes}.isdisjoint(PARQUET_SUFFIXES):
        return table
    shown = table.copy()
    for name in table.columns:
        if is_clock(table, name):
            is_input = table[name].dtype.kind == "m"
            seconds = table[name].dt.total_seconds() if is_input else table[name]
            # An input of 1:30 would be read back as h:mm.
            whole = is_input and not (seconds % 1).any()
            decimals = 0 if whole else 6 if is_input and (seconds.round(3) != seconds).any() else 3
            shown[name] = [format_clock(each, decimals, hours=whole) for each in seconds]
    return shown


def _is_same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
