"""A local file's bytes, unpacked, and the format they are in."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from .._errors import DataError
from .messages import listing, reporting_damage

Format = Literal["text", "xlsx", "parquet"]

PARQUET_SUFFIXES = (".parquet", ".pq")
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_COMPRESSIONS: list[tuple[str, bytes, Callable[[bytes], bytes]]] = [
    ("gzip", rb"\x1f\x8b", gzip.decompress),
    ("bzip2", rb"BZh\d(1AY|\x17rE)", bz2.decompress),
    ("xz", rb"\xfd7zXZ", lzma.decompress),
]
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "an HTML or XML document",
}
_SAVE_AGAIN = "save the table as CSV or xlsx"


def load(path: Path) -> tuple[bytes, Format]:
    """Tell the format from the content, because files are often misnamed."""
    try:
        if path.is_dir():
            raise DataError("this is a directory, not a file")
        data = path.read_bytes()
    except FileNotFoundError:
        raise
    except OSError as error:
        raise DataError(f"cannot be read ({error.strerror})") from error

    for kind, signature, decompress in _COMPRESSIONS:
        if re.match(signature, data):
            with reporting_damage(kind):
                data = decompress(data)
    if data.startswith(_ZIP):
        with reporting_damage("xlsx or zip"):
            data = _unzip(data)
    if data.startswith(_ZIP):
        return data, "xlsx"
    if not data:
        raise DataError("the file is empty")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data):
        return data, "parquet"
    for signature, kind in _FOREIGN.items():
        if re.match(signature, data):
            raise DataError(f"this is {kind}; {_SAVE_AGAIN}")
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return data, "parquet"
    return data, "text"


def _unzip(data: bytes) -> bytes:
    """Return an archive's only file. A workbook is an archive too, and is returned whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "mimetype" in names or "xl/workbook.bin" in names:
            raise DataError(f"this is an OpenDocument or .xlsb file; {_SAVE_AGAIN}")
        if "[Content_Types].xml" in names:
            return data
        files = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        if len(files) != 1:
            raise DataError(f"the archive must hold one file, but holds {listing(files) or 'none'}")
        return archive.read(files[0])
