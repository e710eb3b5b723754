"""The sheets of an xlsx workbook.

The cells come straight from openpyxl. Through pandas or calamine, an error such as #DIV/0! would
turn into a missing value, and the format that shows the ID 7 as 007 would be lost.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import iterparse

from .._errors import import_extra
from .sheets import Markup, Row, Sheet, content, trimmed

_STYLES = "xl/styles.xml"
_DECORATION = re.compile(
    rb"<(fonts|fills|borders|cellStyleXfs|cellStyles|dxfs|colors|alignment)\b([^>]*/>|.*?</\1>)",
    re.DOTALL,
)
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_UNDERSCORE_OF_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")
_ANY_MARKUP = re.compile(rb"""hidden=["'][1t]|mergeCell|[<:]f[ >/]""")


def xlsx_sheets(data: bytes) -> list[Sheet]:
    openpyxl = import_extra("openpyxl", "files", "Reading an xlsx file")
    load = partial(openpyxl.load_workbook, read_only=True, data_only=True, keep_links=False)
    try:
        book = load(io.BytesIO(data))
    except (ValueError, TypeError, IndexError):
        book = load(_with_plain_styles(data))
    if book.worksheets:
        _restore_escapes(book.worksheets[0]._shared_strings, data)
    return [
        Sheet(
            sheet.title,
            sheet.sheet_state == "visible",
            partial(_rows, sheet),
            partial(_markup, data, sheet._worksheet_path),
        )
        for sheet in book.worksheets
    ]


def escaped(text: str) -> str:
    """Text as a workbook stores it, where _x000D_ stands for a carriage return."""
    return _UNDERSCORE_OF_ESCAPE.sub("_x005F_", text)


def _unescaped(text: str) -> str:
    """openpyxl leaves this undone. A character beyond 16 bits takes two escapes."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _restore_escapes(strings: list[str], data: bytes) -> None:
    """From the strings that all sheets share, openpyxl deletes the escape of an underscore. The ID
    tile_x0001_ would then look like an escape itself."""
    from openpyxl.cell.text import Text

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith("sharedstrings.xml")]
        xml = archive.read(names[0]) if names else b""
    if b"x005F_" in xml:
        items = (element for _, element in iterparse(io.BytesIO(xml)))
        strings[:] = [Text.from_tree(item).content for item in items if item.tag.endswith("}si")]


def _with_plain_styles(data: bytes) -> io.BytesIO:
    """Many programs write styles that openpyxl refuses. Only the formats of numbers matter."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(plain, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, _DECORATION.sub(b"", part) if name == _STYLES else part)
    return plain


def _rows(sheet: Any) -> Iterator[Row]:
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # Many programs declare a wrong size.
    return trimmed(
        ["" if cell is EMPTY_CELL else _shown(cell) for cell in cells]
        for cells in sheet.iter_rows()
    )


def _shown(cell: Any) -> str | int | float:
    if isinstance(cell.value, str):
        return content(_unescaped(cell.value))
    value = content(cell.value)
    if not isinstance(value, int):
        return value
    try:
        pattern = cell.number_format or ""
    except IndexError:  # A style that the workbook does not define.
        return value
    return str(value).zfill(len(pattern)) if len(pattern) > 1 and not pattern.strip("0") else value


def _markup(data: bytes, path: str) -> Markup:
    """openpyxl shows these only in a full reading, which makes a cell of each merged place."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        xml = archive.read(path)
        books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        provisional = any(re.search(rb'fullCalcOnLoad="[1t]', book) for book in books)
    markup, line = Markup(), 0
    if not _ANY_MARKUP.search(xml):
        return markup
    zeros, computed = [], set()
    for _, element in iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            column, first, _, last = range_boundaries(element.get("ref"))
            if column and first and last:
                markup.merged.append((column - 1, first, last))
        elif tag == "row":
            line, column = int(float(element.get("r", line + 1))), 0
            if element.get("hidden") in ("1", "true"):
                markup.hidden.append(line)
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if cell.find("{*}f") is None:
                    continue
                result = cell.findtext("{*}v")
                if not result and cell.get("t", "n") == "n":  # A result of "" has the type of text.
                    markup.uncomputed.append((line, column - 1))
                elif result == "0":
                    zeros.append((line, column - 1))
                else:
                    computed.add(column - 1)
            element.clear()
    if provisional:  # XlsxWriter stores 0 for each result, and asks for them to be computed.
        markup.uncomputed += [place for place in zeros if place[1] not in computed]
    return markup
