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
from .._io.source import PARQUET_SUFFIXES
from . import outputs
from .tables import READING_OPTIONS, Columns

_BLOCK = "16 MiB"  # of a file, for one partition. Dask's own default is sized for clusters
_REFUSED = (*READING_OPTIONS, "wide", "where", "missing", "id", "plot")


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

    def read(path: str) -> Any:
        frame = _read(path, theirs)
        unused = [name for name in frame.columns if name not in theirs.every_name]
        return frame.drop(columns=[name for name in unused if name in own.names]).rename(
            columns=to_own
        )

    with _scheduler(options):
        table = magma.distributed.predict(
            model,
            read(options.at) if inputs is None else inputs,
            None if options.given is None else read(options.given),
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


def _read(path: str, columns: Columns) -> Any:
    """By its whole path, which a cluster's workers must share."""
    import dask.dataframe as dd

    source = Path(path).expanduser().resolve(strict=True)
    if not is_parquet(path):
        raise DataError(f"{path}: beside a folder or --scheduler, a table must be Parquet")
    files = [each for each in source.rglob("*") if each.is_file() and each.name[0] not in "._"]
    for other in (each for each in files if each.suffix.lower() not in PARQUET_SUFFIXES):
        raise DataError(f"{path}: the folder must hold only Parquet files, but has {other.name}")
    if source.is_dir() and not files:
        raise DataError(f"{path}: the folder holds no Parquet files")
    _refuse_unlike(sorted(files), columns)
    return dd.read_parquet(
        source, split_row_groups="adaptive", blocksize=_BLOCK, parquet_file_extension=None
    )


def _refuse_unlike(files: list[Path], columns: Columns) -> None:
    """Dask takes the first file's columns and types for those of all."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def kind(of: Any) -> str:
        of = getattr(of, "value_type", of)
        if pa.types.is_integer(of) or pa.types.is_floating(of):
            return "numbers"
        return "text" if "string" in str(of) else str(of).partition("[")[0]

    first: dict[str, tuple[str, Path]] = {}
    schemas = {file: pq.read_schema(file) for file in files}
    for file, schema in schemas.items():
        for field in (f for f in schema if f.name in columns.every_name and f.type != pa.null()):
            usual, other = first.setdefault(field.name, (kind(field.type), file))
            if kind(field.type) != usual:
                raise DataError(
                    f"{field.name!r} holds {kind(field.type)} in {file}, but {usual} in {other}"
                )
    for file, schema in schemas.items():
        for name in (name for name in first if name not in schema.names):
            raise DataError(f"{file} has no column {name!r}, as {first[name][1]} does")


def _write(table: Any, folder: Path) -> None:
    """The folder appears only once it is complete."""
    temporary = folder.with_name(f".magma-{os.urandom(8).hex()}")
    try:
        table.to_parquet(temporary, write_index=False)
        os.replace(temporary, folder)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
