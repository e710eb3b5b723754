"""Text in any encoding, as UTF-8."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass

from .._errors import DataError
from .messages import quote

ENCODING_HINT = 'pass encoding="cp1252", "cp1250", "cp1251", "gbk" or the like (--encoding)'

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PROBE_BYTES = 4096
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}
_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽžŸ"
_LETTER = f"A-Za-z{_ACCENTED}"
# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    rf"[\x80-\x9fƒˆ˜¤¦¨¬¯¸]|[{_ACCENTED}]{{4}}|[^\x00-\x7f]{{5}}"
    rf"|(?<![A-Za-z\x80-\uffff])[^\x00-\x7f\xa0]{{2,}}(?![A-Za-z0-9\x80-\uffff])"
    rf"|[{_LETTER}][¡-©«-¬¯-³¶¹¼-¿÷‚„†‡‰]+[{_LETTER}]|[£¥³¹¼¾][a-z]{{2}}|[a-z]{{3}}[³¹]"
)


@dataclass(frozen=True)
class Text:
    """UTF-8 with \\n line ends, and the characters whose code page had to be guessed."""

    data: bytes
    guessed: frozenset[str] = frozenset()

    def check_guess(self, cells: Iterable[tuple[int, str]], notes: list[str]) -> None:
        """Note a guess that touches these (line, text) cells, or refuse it if it reads badly."""
        touched = sorted(cell for cell in cells if not self.guessed.isdisjoint(cell[1]))
        for line, text in touched:
            if _NOT_WESTERN.search(text):
                raise DataError(
                    "the file is not UTF-8, and its code page is unknown "
                    f"(line {line} in Windows-1252: {quote(text)}); {ENCODING_HINT}"
                )
        if touched:
            line, text = touched[0]
            notes.append(
                f"the file is not UTF-8, and was read as Windows-1252 "
                f"(line {line}: {quote(text)}); if that is wrong, {ENCODING_HINT}"
            )


def decode(data: bytes, encoding: str | None) -> Text:
    """Trust a byte-order mark, then `encoding`, then UTF-8, and only then guess."""
    if data.startswith(codecs.BOM_UTF8):
        encoding = encoding and "utf-8"
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding is not None:
        data = _transcode(data, encoding)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    probe = data[:_PROBE_BYTES]
    if len(_CONTROL.findall(probe)) > max(2, len(probe) / 20):
        raise DataError("this is a binary file, not a table in a format that magma reads")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise DataError(f"line {line} holds a NUL byte: the file is damaged or binary")
    if data.isascii():
        return Text(data)
    try:
        data.decode()
    except UnicodeDecodeError:
        return _guess(data)
    return Text(data)


def _unmarked_utf16(data: bytes) -> str | None:
    """A table is mostly ASCII, so in UTF-16 every other byte is zero."""
    even, odd = data[0:_PROBE_BYTES:2], data[1:_PROBE_BYTES:2]
    for high, low, name in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _transcode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(f"line {line} is not valid {encoding}; {ENCODING_HINT}") from error
    except (LookupError, ValueError) as error:
        raise DataError(f"cannot be decoded as {encoding!r}; {ENCODING_HINT}") from error


def _guess(data: bytes) -> Text:
    text = data.decode("utf-8", "surrogateescape")
    strays = _STRAY_BYTE.findall(text)
    valid = len(text) - len(text.encode("ascii", "ignore")) - len(strays)
    # Rows appended by another program leave a UTF-8 file with a few legacy bytes. In a legacy
    # file, though, some bytes form valid UTF-8 by chance, and then they stand beside strays.
    if valid and re.search("[\udc80-\udcff][^\0-\x7f]|[^\0-\x7f][\udc80-\udcff]", text):
        whole = data.decode("ascii", "surrogateescape")
        if len(strays) * 10 > valid:
            text, strays = whole, _STRAY_BYTE.findall(whole)
    guessed = frozenset(stray.translate(_CP1252) for stray in set(strays))
    return Text(text.translate(_CP1252).encode(), guessed)
