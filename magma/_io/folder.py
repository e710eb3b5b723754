"""A folder of Parquet files, as pieces that can be read apart. Each is read as a lone file is."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .casts import with_types
from .header import name_columns
from .messages import listing, reporting_damage
from .numerals import are_plain_numerals
from .parquet import ParquetFile
from .request import Request
from .source import PARQUET_SUFFIXES

_PIECE_BYTES = 16 * 2**20  # Dask's own default is sized for clusters.
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Piece(NamedTuple):
    """A run of one file's row groups."""

    path: Path
    groups: range
    rows: range  # counted from the start of the folder
    labels: Mapping[str, str]  # what the file calls each column that is wanted
    keys: Mapping[str, Any]  # the columns that the names of its folders give, such as year=2020
    dtypes: Mapping[Any, Any]


class _File(NamedTuple):
    path: Path
    sizes: list[tuple[int, int]]  # the rows and the bytes of each row group
    labels: dict[str, str]
    keys: dict[str, Any]
    dtypes: dict[str, Any]
    kinds: dict[str, str | None]


class ParquetFolder:
    """Only the columns that are asked for, each in a type that holds every file's values."""

    def __init__(self, source: Path, request: Request) -> None:
        files = [_described(path, source, request) for path in _paths(source)]
        if not files:
            raise DataError("the folder holds no Parquet files")
        # A file without rows often lacks the types too, or even the columns.
        files = [file for file in files if any(rows for rows, _ in file.sizes)] or files[:1]
        dtypes = {}
        for name in request.every_name:
            if any(name in file.labels or name in file.keys for file in files):
                dtypes[name] = _common_type(name, files)
        #: A frame without rows, which has the columns of every piece.
        self.empty = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})
        self.pieces = list(_pieces(files, dtypes))


def read_piece(piece: Piece) -> pd.DataFrame:
    try:
        with reporting_damage("Parquet"):
            columns = ParquetFile(piece.path).read(list(piece.labels.values()), piece.groups)
        values = dict(zip(piece.labels, columns, strict=True))
        for name, key in piece.keys.items():
            code = -1 if key is None else piece.dtypes[name].categories.get_loc(key)
            codes = np.full(len(piece.rows), code)
            values[name] = pd.Series(pd.Categorical.from_codes(codes, dtype=piece.dtypes[name]))
        frame = pd.DataFrame({name: values[name] for name in piece.dtypes}, copy=False)
        frame.index = pd.RangeIndex.from_range(piece.rows)
        return with_types(frame, piece.dtypes)
    except DataError as error:
        raise DataError(f"{piece.path}: {error}") from None


def _paths(source: Path) -> list[Path]:
    """Every file, in the order of the numbers in their names. Spark and Dask keep their own notes
    in files that start with a point or an underscore."""
    if source.is_file():
        return [source]
    paths = []
    hidden = []
    for folder, _, names in os.walk(source, followlinks=True, onerror=_raise):
        for path in (Path(folder, name) for name in names):
            parts = path.relative_to(source).parts
            if not any(part[0] in "._" and "=" not in part for part in parts):
                paths.append(path)
            elif path.suffix.lower() in PARQUET_SUFFIXES and not path.name.startswith("._"):
                hidden.append(path)
    if hidden:
        warn(f"{len(hidden)} hidden Parquet files were left out, such as {min(hidden)}")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _raise(error: OSError) -> None:
    raise error


def _described(path: Path, source: Path, request: Request) -> _File:
    with path.open("rb") as content:
        if path.suffix.lower() not in PARQUET_SUFFIXES and content.read(4) != b"PAR1":
            raise DataError(f"the folder must hold only Parquet files, but has {path.name}")
    pairs = (part.split("=", 1) for part in path.relative_to(source).parts[:-1] if "=" in part)
    written = {unquote(key): None if text == _NO_KEY else unquote(text) for key, text in pairs}
    try:
        with reporting_damage("Parquet"):
            file = ParquetFile(path)
            present = list(dict.fromkeys([*file.fields, *written]))
            optional = Request(other_cols=dict.fromkeys(request.every_name, "either"))
            named = dict(zip(name_columns(present, optional), present, strict=True))
            wanted = {name: named[name] for name in request.every_name if name in named}
            labels = {name: label for name, label in wanted.items() if label in file.fields}
            columns = file.read(list(labels.values()), range(0))
    except DataError as error:
        raise DataError(f"{path.name}: {error}") from None
    groups = list(map(file.metadata.row_group, range(file.metadata.num_row_groups)))
    if file.metadata.num_rows and not set(request.required) <= set(wanted):
        absent = next(name for name in request.required if name not in wanted)
        raise DataError(f"{path} has no column {absent!r}; its columns are {listing(present)}")
    return _File(
        path,
        [(group.num_rows, group.total_byte_size) for group in groups],
        labels,
        {name: written[label] for name, label in wanted.items() if name not in labels},
        {name: column.dtype for name, column in zip(labels, columns, strict=True)},
        {name: file.kind_of(label) for name, label in labels.items()},
    )


def _common_type(name: str, files: list[_File]) -> Any:
    stored = [file for file in files if name in file.labels]
    keyed = [file for file in files if name in file.keys]
    for file in files:
        if name not in (file.labels if stored else file.keys):
            raise DataError(
                f"{file.path} has no column {name!r}, as {(stored or keyed)[0].path} does"
            )
    if keyed:
        return _type_of_keys(name, files)
    typed = [file for file in files if file.kinds[name] is not None]
    for file in typed:
        if file.kinds[name] != typed[0].kinds[name]:
            raise DataError(
                f"{name!r} holds {file.kinds[name]} in {file.path}, but {typed[0].kinds[name]} in "
                f"{typed[0].path}"
            )
    dtypes = [file.dtypes[name] for file in typed] or [object]
    if any(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        return "category"
    zones = {str(dtype.tz) for dtype in dtypes if isinstance(dtype, pd.DatetimeTZDtype)}
    if len(zones) > 1:
        dtypes = [pd.DatetimeTZDtype(dtype.unit, "UTC") for dtype in dtypes]
    return pd.concat([pd.Series(dtype=dtype) for dtype in dict.fromkeys(dtypes)]).dtype


def _type_of_keys(name: str, files: list[_File]) -> pd.CategoricalDtype:
    """Keys are categories. It also makes the files' keys numbers, if all are written as such."""
    texts = {file.keys[name] for file in files} - {None}
    if are_plain_numerals(texts) and all(re.fullmatch(r"[-.0-9]*[0-9]", text) for text in texts):
        convert = float if any("." in text for text in texts) else int
        for file in files:
            file.keys[name] = file.keys[name] and convert(file.keys[name])
    return pd.CategoricalDtype(sorted({file.keys[name] for file in files} - {None}))


def _pieces(files: list[_File], dtypes: Mapping[str, Any]) -> Iterator[Piece]:
    rows = range(0)
    for file in files:
        for groups in _runs([n_bytes for _, n_bytes in file.sizes]):
            n_rows = sum(file.sizes[group][0] for group in groups)
            rows = range(rows.stop, rows.stop + n_rows)
            yield Piece(file.path, groups, rows, file.labels, file.keys, dtypes)


def _runs(sizes: list[int]) -> Iterator[range]:
    """Runs of row groups, each within the size of a piece unless it is a single group."""
    first = 0
    n_bytes = 0
    for group, size in enumerate(sizes):
        if n_bytes and n_bytes + size > _PIECE_BYTES:
            yield range(first, group)
            first = group
            n_bytes = 0
        n_bytes += size
    yield range(first, len(sizes))
