"""Folders of Parquet files, which `magma.distributed` works through without holding them."""

from __future__ import annotations

import errno
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import magma

from .._errors import DataError, import_extra
from .._io.folder import ParquetFolder, read_piece
from .._io.source import PARQUET_SUFFIXES
from . import outputs
from .tables import READING_OPTIONS, Columns

_QUESTIONS = ("centiles", "cdf", "crossing")
_REFUSED = (*READING_OPTIONS, "wide", "where", "missing", "id", "plot", *_QUESTIONS)


def are_used(options: Namespace, *paths: str | None) -> bool:
    is_folder = (os.path.isdir(os.path.expanduser(path)) for path in filter(None, paths))
    if options.scheduler is None and not any(is_folder):
        return False
    for name in (name for name in _REFUSED if getattr(options, name, None) is not None):
        flag = name.replace("_", "-")
        raise ValueError(f"--{flag} cannot be combined with a folder, or with --scheduler")
    return True


def is_parquet(path: str) -> bool:
    return Path(path).suffix.lower() in PARQUET_SUFFIXES or Path(path).expanduser().is_dir()


def is_destination(path: str | None) -> bool:
    """Whether forecasts go to a folder: any name without a suffix that is no file or device."""
    if path is None or not outputs.is_file(path):
        return False
    target = Path(path).expanduser()
    return target.is_dir() or not (target.suffix or target.exists())


def check_destination(path: str) -> None:
    target = Path(path).expanduser()
    if target.exists() and any(target.iterdir()):
        raise OSError(errno.ENOTEMPTY, "the folder is not empty, so choose another", path)
    if not target.resolve().parent.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist", path)


def fit(model: Any, columns: Columns, options: Namespace) -> None:
    if columns.outputs is not None:
        raise ValueError("several outputs cannot be combined with a folder, or with --scheduler")
    with _scheduler(options):
        magma.distributed.fit(model, _read(options.source, columns), **columns.arguments)


def predict(model: Any, inputs: Any, theirs: Columns, options: Namespace) -> None:
    """At `inputs`, or if they are None, at the rows of the Parquet files that --at names."""
    own = Columns.of(model)
    if inputs is not None and any(name in inputs for name in own.id_cols):
        raise DataError(f"{options.at}: beside a folder, a table with IDs must be Parquet")
    if inputs is not None and options.given is None:
        raise DataError("--scheduler needs Parquet files, for --given or --at")
    to_own = dict(zip(theirs.names, own.names, strict=True))

    def read(path: str, observed: bool) -> Any:
        return _read(path, theirs, observed).rename(columns=to_own)

    with _scheduler(options):
        table = magma.distributed.predict(
            model,
            read(options.at, observed=False) if inputs is None else inputs,
            None if options.given is None else read(options.given, observed=True),
            include_noise=not options.no_noise,
            level=options.level,
        ).rename(columns={new: old for old, new in to_own.items()})
        if is_destination(options.output):
            _write(table, Path(options.output).expanduser().resolve())
        else:
            outputs.write(table.compute().reset_index(drop=True), options.output)


@contextmanager
def _scheduler(options: Namespace) -> Iterator[None]:
    dask = import_extra("dask", "dask", "A folder of Parquet files")
    with ExitStack() as stack:
        if options.scheduler is None:
            threads = options.n_threads or int(magma.get_config()["threads"])
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=threads))
        else:
            distributed = import_extra("distributed", "dask", "--scheduler")
            stack.enter_context(distributed.Client(options.scheduler))
        yield


def _read(path: str, columns: Columns, observed: bool = True) -> Any:
    """By its whole path, which a cluster's workers must share."""
    import dask
    import dask.dataframe as dd

    source = Path(path).expanduser().resolve(strict=True)
    if not is_parquet(path):
        raise DataError(f"{path}: beside a folder or --scheduler, a table must be Parquet")
    try:
        folder = ParquetFolder(source, columns.schema.request(observed))
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    # Dask would make text of every column of objects, such as dates and decimals.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            read_piece, folder.pieces, meta=folder.empty, enforce_metadata=False, label="parquet"
        )


def _write(table: Any, folder: Path) -> None:
    """The folder appears only once it is complete."""
    import dask

    temporary = folder.with_name(f".magma-{os.urandom(8).hex()}")
    try:
        temporary.mkdir()
        # Dask's own writer takes every column of objects, such as dates or decimals, for text.
        tasks = [
            dask.delayed(_write_part)(part, temporary / f"part.{place}.parquet")
            for place, part in enumerate(table.to_delayed())
        ]
        dask.compute(*tasks)
        if not any(temporary.iterdir()):
            magma.write_table(table._meta, temporary / "part.0.parquet")
        os.replace(temporary, folder)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _write_part(part: Any, path: Path) -> None:
    """A part without rows would not have the others' types."""
    if len(part):
        part.to_parquet(path, index=False)
