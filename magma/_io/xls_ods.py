"""The sheets of an xls or an OpenDocument workbook, through calamine."""

import io
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from .._errors import DataError, import_extra
from .limits import check_cells
from .sheets import MAX_ROWS, Markup, Row, Sheet, content, trimmed

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def calamine_sheets(data: bytes, kind: str) -> list[Sheet]:
    calamine = import_extra("python_calamine", "files", f"Reading an {kind} file")
    if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError("this workbook has a password; save it without one")
    markups = _ods_markups(data) if kind == "ods" else {}
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # which is not an Exception
            raise
        raise ValueError(str(error)) from error
    cells = cache(book.get_sheet_by_name)

    def rows(title: str) -> Iterator[Row]:
        values = cells(title).to_python(skip_empty_area=False)
        return trimmed(list(map(content, row)) for row in values)

    def markup(title: str) -> Markup:
        ranges = cells(title).merged_cell_ranges or ()
        merged = [(column, first + 1, last + 1) for (first, column), (last, _) in ranges]
        return markups.get(title) or Markup(merged=merged)

    return [
        Sheet(
            sheet.name,
            sheet.visible == calamine.SheetVisibleEnum.Visible,
            partial(rows, sheet.name),
            partial(markup, sheet.name),
        )
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def _ods_markups(data: bytes) -> dict[Any, Markup]:
    """Also check the size: calamine makes each repeated cell, and aborts if memory runs out."""
    markups: dict[Any, Markup] = defaultdict(Markup)
    markup, line, height, width, n_before, n_filled = Markup(), 1, 0, 0, 0, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as xml:
        for _, element in iterparse(xml):
            if element.tag == f"{_TABLE}table":
                markups[element.get(f"{_TABLE}name")] = markup
                n_before += height * width
                markup, line, height, width = Markup(), 1, 0, 0
            elif element.tag == f"{_TABLE}table-row":
                end, column = line + _count(element, "rows-repeated"), 0
                for cell in element:
                    if (span := _count(cell, "rows-spanned")) > 1:
                        markup.merged.append((column, line, line + span - 1))
                    filled = len(cell) or any("value" in name for name in cell.attrib)
                    if cell.get(f"{_TABLE}formula") and not filled:
                        markup.uncomputed.append((line, column))
                    column += _count(cell, "columns-repeated")
                    if filled:
                        height, width, n_filled = end - 1, max(width, column), n_filled + 1
                check_cells(n_before + height * width, n_filled)
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    markup.hidden += range(line, min(end, height + 1, MAX_ROWS))
                line = end
                element.clear()
    return markups


def _count(element: Element, name: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{name}", 1)), 1)
