"""An optional, faster parser for large delimited files, whose floats are exact at no cost."""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

Kind = Literal["integer", "float", "timestamp", "text", "repeated text"]

# Below this, importing pyarrow's parser costs more than it saves.
MIN_BYTES = 4_000_000


def parse_with_arrow(
    body: bytes, sep: str, mark: str, kinds: Mapping[int, Kind], missing: Sequence[str]
) -> pd.DataFrame | None:
    """Return None if pyarrow is absent, or a row or a cell is not of the kind expected."""
    if len(body) < MIN_BYTES or sep == " ":
        return None
    # pyarrow overlooks a quote that follows a space, and one left open at the end.
    if b'"' in body and (b' "' in body or body.count(b'"') % 2):
        return None
    # It also takes nan(1) and 0x10 for numbers. One letter is found much sooner than two.
    traps = [b"n(", b"N("] + [b"0x", b"0X"] * ("integer" in kinds.values())
    if any(trap[1:] in body and trap in body for trap in traps):
        return None
    try:
        import pyarrow
        import pyarrow.csv
    except ImportError:
        return None
    types = {
        "float": pyarrow.float64(),
        "timestamp": pyarrow.timestamp("us"),
        "text": pyarrow.string(),
        "repeated text": pyarrow.dictionary(pyarrow.int32(), pyarrow.string()),
    }
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=list(map(str, kinds)), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=sep),
            pyarrow.csv.ConvertOptions(
                # Integers are left to inference, since a fraction may come further down.
                column_types={str(i): types[kind] for i, kind in kinds.items() if kind in types},
                null_values=missing,
                decimal_point=mark,
            ),
        )
        frame = table.to_pandas(use_threads=False).set_axis(list(kinds), axis="columns")
    except pyarrow.ArrowException:
        return None
    integers = (frame[position] for position, kind in kinds.items() if kind == "integer")
    return frame if all(column.dtype.kind in "if" for column in integers) else None
