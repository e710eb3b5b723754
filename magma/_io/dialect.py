"""Split delimited text into records, and work out its separator and header."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from .._errors import DataError
from .formulas import unprotect
from .header import (
    HEAD_ROWS,
    Header,
    find_header,
    guess_header,
    is_value,
    no_header,
)
from .request import Request
from .text import clean

SEP_HINT = "pass sep (--sep) if the separator is another"
# For a file of one column, whose commas are decimal marks.
NO_SEP = "\x1f"
_SEPARATORS = "\t;|, "
_SEP_LINE = re.compile(rb'"?sep=([ -!#-~\t])"?[,;\t ]*\n', re.IGNORECASE)
_END = "\0"  # No file that reaches here holds one.


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    sep: str
    head: list[Record]  # The first records, with their cells trimmed.
    header: Header


def records(data: bytes, sep: str, first_line: int = 1) -> Iterator[Record]:
    def lines() -> Iterator[str]:
        yield from map(bytes.decode, io.BytesIO(data))
        yield _END  # An unclosed quote swallows this, which is how we notice one.

    reader = csv.reader(lines(), delimiter=sep, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if cells == [_END] and first_line + reader.line_num - 1 == line:
                return
            if cells and cells[-1].endswith(_END):
                raise DataError(f"line {line} opens a quote that is never closed")
            last_line = first_line + reader.line_num - 1
            yield Record(line, last_line, cells)
            line = last_line + 1
    except csv.Error as error:
        raise DataError(f"line {line} has an unclosed quote or an overlong cell") from error


def sniff(data: bytes, request: Request) -> Dialect:
    """Prefer the separator that reveals the named columns, then the one that gives even rows."""
    declared = _SEP_LINE.match(data)
    known = request.sep or (declared[1].decode() if declared else None)
    probe = data[:1_000_000]
    separators = [known] if known else [s for s in _SEPARATORS if s.encode() in probe] + [NO_SEP]
    guesses: list[Dialect] = []
    found: list[Dialect] = []
    rows: list[list[str]] = []
    for sep in separators:
        head = _head(data, sep)[bool(declared) :]
        rows = [record.cells for record in head]
        # Spaces also part the words of a title, so a name found that way proves little.
        header = find_header(rows, request)
        if header and (known or sep != " " or _evenness(Dialect(sep, head, header)) > 0.5):
            found.append(Dialect(sep, head, header))
            if len(request.names) > 1 and len(header.labels) > 1:
                break
        elif (header := guess_header(rows, request)) and (request.wide or not _is_data(header)):
            guesses.append(Dialect(sep, head, header))
    if not found and not guesses:
        for _ in islice(records(data, known or ","), HEAD_ROWS):
            pass  # An unclosed quote is the likelier cause, and is reported here.
        raise no_header(rows)
    return max(found or guesses, key=lambda dialect: _merit(dialect, request))


def _is_data(header: Header) -> bool:
    return all(map(is_value, re.split("[,;\t|]", ",".join(header.labels))))


def _head(data: bytes, sep: str) -> list[Record]:
    head = []
    try:
        for line, last_line, cells in islice(records(data, sep), HEAD_ROWS):
            head.append(Record(line, last_line, [unprotect(clean(cell)) for cell in cells]))
    except DataError:
        pass  # The separator may be wrong. If not, reading the body reports the same fault.
    return head


def _evenness(dialect: Dialect) -> float:
    """The share of rows as wide as the header, or one wider as R writes them."""
    width = len(dialect.header.labels)
    body = [record.cells for record in dialect.head[dialect.header.row + 1 :] if any(record.cells)]
    return sum(len(row) - width in (0, 1) for row in body) / len(body) if body else 1.0


def _merit(dialect: Dialect, request: Request) -> tuple[bool, bool, bool, float, int]:
    labels = dialect.header.labels
    # A wide table has values in its header, even when it is asked for as a long one.
    may_be_wide = request.wide or any(name in labels for name in request.id_cols)
    split = len(labels) > 1 and bool(may_be_wide or not any(map(is_value, labels)))
    if dialect.sep == " ":
        split = split and _evenness(dialect) > 0.5 and not re.search("[,;\t]", "".join(labels))
    lone = dialect.sep == NO_SEP and not re.search("[,;\t]", labels[0])
    return split, lone, dialect.sep != " ", round(_evenness(dialect), 1), len(labels)
