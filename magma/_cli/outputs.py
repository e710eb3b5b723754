"""Where results go. Each destination is checked before the work that would fill it."""

from __future__ import annotations

import errno
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

from .. import write_table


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
    write_table(table, path if path is not None and is_file(path) else sys.stdout)


def _is_same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
