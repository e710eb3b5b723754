"""A local file's bytes, unpacked, and the format they are in."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._errors import DataError
from .limits import check_bytes, check_cells, most_bytes
from .messages import listing, reporting_damage

PARQUET_SUFFIXES = (".parquet", ".pq")
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_COMPRESSIONS: list[tuple[str, bytes, Callable[[io.BytesIO], Any]]] = [
    ("gzip", rb"\x1f\x8b", gzip.open),
    ("bzip2", rb"BZh\d(1AY|\x17rE)", bz2.open),
    ("xz", rb"\xfd7zXZ", lzma.open),
]
_SIGNATURES = {
    "parquet": rb"PAR1(?s:.{0,200}\0|.*PAR1\Z)",
    "xls": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "rdata": rb"RD[XA][23]\n[XA]\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "an HTML or XML document",
}
_SAVE_AGAIN = "save the table as CSV or xlsx"
_BLOCK_BYTES = 1 << 24


def load(path: Path) -> tuple[bytes, str]:
    """Tell the format from the content, because files are often misnamed."""
    try:
        if path.is_dir():
            raise DataError("this is a directory, not a file")
        data = path.read_bytes()
    except FileNotFoundError:
        raise
    except OSError as error:
        raise DataError(f"cannot be read ({error.strerror})") from error

    packed = len(data)
    for kind, signature, decompressing in _COMPRESSIONS:
        if re.match(signature, data):
            with reporting_damage(kind), decompressing(io.BytesIO(data)) as stream:
                data = _read_within_limit(stream, packed)
    for _ in range(2):  # A workbook is an archive too, and may lie in another.
        if data.startswith(_ZIP):
            with reporting_damage("xlsx or zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
                # zipfile never gives more than the size that a member declares.
                check_bytes(sum(member.file_size for member in archive.infolist()), packed)
                if workbook := _kind_of_workbook(archive.namelist()):
                    return data, workbook
                with archive.open(_only_file(archive.namelist())) as stream:
                    data = _read_within_limit(stream, packed)
    if len(data) > 20 * packed:  # Empty lines take little room, but each takes time.
        check_cells(data.count(b"\n"), packed)
    return data, _format(data, path)


def _read_within_limit(stream: Any, packed: int) -> bytes:
    content = io.BytesIO()
    while content.tell() <= most_bytes(packed) and (block := stream.read(_BLOCK_BYTES)):
        content.write(block)
    check_bytes(content.tell(), packed)
    return content.getvalue()


def _kind_of_workbook(names: list[str]) -> str | None:
    if "xl/workbook.bin" in names:
        raise DataError(f"this is an .xlsb file; {_SAVE_AGAIN}")
    return "ods" if "mimetype" in names else "xlsx" if "[Content_Types].xml" in names else None


def _only_file(names: list[str]) -> str:
    files = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if len(files) != 1:
        raise DataError(f"the archive must hold one file, but holds {listing(files) or 'none'}")
    return files[0]


def _format(data: bytes, path: Path) -> str:
    if not data:
        raise DataError("the file is empty")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, data):
            return kind
    for signature, kind in _FOREIGN.items():
        if re.match(signature, data):
            raise DataError(f"this is {kind}; {_SAVE_AGAIN}")
    return "parquet" if path.suffix.lower() in PARQUET_SUFFIXES else "text"
