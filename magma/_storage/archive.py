"""The container: an uncompressed zip of one JSON header and raw little-endian arrays."""

from __future__ import annotations

import json
import math
import os
import re
import struct
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import DataError
from .._io.atomic import atomic_path

FORMAT = "magma-gp model"
VERSION = 3

_HEADER = "model.json"
_DTYPE = re.compile(r"[<|]([fiub][1248]|[mM]8\[\w{1,12}\])")
#: What the standard library raises on a zip or a header that makes no sense.
DAMAGE = (
    zipfile.BadZipFile,
    struct.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """`content` is JSON, but for arrays anywhere in it. The same content gives the same bytes."""
    arrays: dict[str, NDArray[Any]] = {}
    names: dict[int, str] = {}

    def describe(array: Any) -> dict[str, Any]:
        if not isinstance(array, np.ndarray):
            return array.item()
        if not _DTYPE.fullmatch(array.dtype.newbyteorder("<").str):
            raise DataError(f"a saved model cannot hold values of type {array.dtype}")
        name = names.setdefault(id(array), f"arrays/{len(arrays)}")  # a blend's members share rows
        arrays[name] = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        return {"array": name, "dtype": arrays[name].dtype.str, "shape": array.shape}

    header = json.dumps({"format": FORMAT, "version": VERSION, **content}, default=describe)
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            archive.writestr(zipfile.ZipInfo(name), array.reshape(-1).view(np.uint8).data)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder, not a saved magma model")
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise DataError(f"{path} is not a saved magma model")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, os.fstat(file.fileno()).st_size, path)
        except DataError:
            raise
        except (*DAMAGE, OSError) as error:
            raise damaged(path, error) from None


def damaged(path: object, cause: object) -> DataError:
    return DataError(f"{path} is truncated or damaged, so the model cannot be loaded ({cause})")


def _read(archive: zipfile.ZipFile, file_size: int, path: object) -> dict[str, Any]:
    if _HEADER not in archive.namelist():
        raise DataError(f"{path} is not a saved magma model: it has no {_HEADER}")
    # Nothing is compressed, and nothing is read twice, so the file's size bounds the memory taken.
    members = {info.filename: info for info in archive.infolist()}
    header = members.pop(_HEADER)
    if sum(info.file_size for info in archive.infolist()) > file_size:
        raise damaged(path, "it declares more bytes than it holds")

    def read(info: zipfile.ZipInfo) -> bytes:
        if info.compress_type != zipfile.ZIP_STORED or info.compress_size != info.file_size:
            raise damaged(path, f"{info.filename} has been compressed")
        return archive.read(info)

    restored: dict[str, NDArray[Any]] = {}

    def restore(item: dict[str, Any]) -> Any:
        if set(item) != {"array", "dtype", "shape"}:
            return item
        key = json.dumps(item)
        if key not in restored:
            restored[key] = read_array(item)
        return restored[key]

    def read_array(item: dict[str, Any]) -> NDArray[Any]:
        info, shape = members.pop(item["array"]), item["shape"]
        if not _DTYPE.fullmatch(item["dtype"]) or min(shape, default=0) < 0:
            raise damaged(path, f"{info.filename} is not an array of numbers")
        dtype = np.dtype(item["dtype"])
        if math.prod(shape) * dtype.itemsize != info.file_size or max(shape, default=0) > file_size:
            raise damaged(path, f"{info.filename} declares a shape that is not its size")
        return np.frombuffer(read(info), dtype).astype(dtype.newbyteorder("=")).reshape(shape)

    text = read(header)
    content = json.loads(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved magma model")
    if content["version"] > VERSION:
        raise DataError(
            f"{path} has format version {content['version']}, which is newer than this magma "
            f"reads ({VERSION}): upgrade magma-gp"
        )
    return json.loads(text, object_hook=restore)
