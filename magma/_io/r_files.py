"""The data frames in R's files.

rdata parses the file. Its converter stops at the first object that it cannot make, and passes over
classes such as integer64, whose bits mean something else. So it gets one bare vector at a time.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, import_extra
from .coding import Coding
from .encoding import ENCODING_HINT
from .header import label_key
from .messages import listing, quote
from .request import Request
from .rows import Grid
from .stored import DAY, Stored, coding_of, durations, stored_grid
from .workbook import SHEET_HINT, sheet_position

_UNIT_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_EPOCH = np.datetime64("1970-01-01")
# Under these classes, the bare vector has the values: in their own unit, in years or in seconds.
_DECORATIONS = {
    *("AsIs", "labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "glue", "noquote"),
    *("double", "numeric", "integer", "character", "logical", "matrix", "array", "table", "ts"),
    *("units", "yearmon", "yearqtr", "ITime", "Duration", "integer64"),
}


class _File:
    """The parsed objects of one file, as Python's."""

    def __init__(self, data: bytes, encoding: str | None) -> None:
        self._rdata = import_extra("rdata", "files", "Reading an R file")
        parsed = self._rdata.parser.parse_data(data, extension=_suffix_of(data))
        self.root = parsed.object
        # Before version 3, a file did not record the encoding of its unmarked text.
        self._encoding = encoding or parsed.extra.encoding or "utf-8"

    def pairs(self, pairlist: Any) -> Iterator[tuple[str, Any]]:
        while pairlist is not None and pairlist.info.type.name == "LIST":
            symbol = pairlist.tag.referenced_object or pairlist.tag
            yield self._text(symbol.value, "replace") or "", pairlist.value[0]
            pairlist = pairlist.value[1]

    def attribute(self, item: Any, name: str) -> Any:
        """Its parsed object, or None."""
        return dict(self.pairs(item.attributes)).get(name)

    def listed(self, item: Any, name: str, errors: str = "strict") -> list[Any]:
        """The values of an attribute, or none."""
        found = self.attribute(item, name)
        if found is None or found.info.type.name == "NILVALUE":
            return []
        return self.vector(found, errors).tolist()

    def vector(self, item: Any, errors: str = "strict") -> pd.Series:
        """The values, whatever the attributes say of them."""
        kind = item.info.type.name
        if kind == "STR":
            return pd.Series([self._text(each, errors) for each in item.value], dtype="string")
        if kind == "REAL":
            # R's NA is a NaN that may signal.
            return pd.Series(np.where(np.isnan(item.value), np.nan, item.value))
        if kind in ("INT", "LGL"):
            dtype = "Int32" if kind == "INT" else "boolean"
            values: pd.Series = pd.Series(np.ma.getdata(item.value), dtype=dtype)
            return values.mask(np.ma.getmaskarray(item.value))
        raise DataError("it holds lists or other objects, and not one value in each row")

    def is_table(self, item: Any) -> bool:
        return item.info.type.name == "VEC" and "data.frame" in self.listed(item, "class")

    def names(self, item: Any) -> list[str]:
        return list(map(str, self.listed(item, "names", "replace")))

    def _text(self, characters: Any, errors: str) -> str | None:
        if characters.value is None:
            return None
        flags = self._rdata.parser.CharFlags
        encoding = self._encoding
        if characters.info.gp & flags.UTF8:
            encoding = "utf-8"
        elif characters.info.gp & flags.LATIN1:
            encoding = "cp1252"  # R itself reads Latin-1 so.
        try:
            return characters.value.decode(encoding, errors)
        except UnicodeDecodeError:
            raise DataError(f"its text is not {encoding}; {ENCODING_HINT}") from None


def read_r(data: bytes, request: Request) -> Grid:
    file = _File(data, request.encoding)
    table = _chosen_table(file, request)

    def read_columns(positions: Sequence[int]) -> list[Stored]:
        return [_column(file, table.value[position]) for position in positions]

    return stored_grid(file.names(table), read_columns, request)


def _suffix_of(data: bytes) -> str:
    """rdata would warn that a file's content is not what its suffix says."""
    return ".rda" if data.startswith(b"RD") else ".rds"


def _chosen_table(file: _File, request: Request) -> Any:
    if file.is_table(file.root):
        return file.root
    objects = dict(file.pairs(file.root))
    if file.root.info.type.name == "VEC":
        objects = dict(zip(file.names(file.root), file.root.value, strict=False))
    tables = {name: item for name, item in objects.items() if file.is_table(item)}
    if not tables:
        raise DataError("this R file holds no data frame")
    names = list(tables)
    if request.sheet is not None:
        return tables[names[sheet_position(names, request.sheet)]]

    def n_wanted(name: str) -> int:
        present = set(map(label_key, file.names(tables[name])))
        return len(present.intersection(map(label_key, request.every_name)))

    chosen = max(names, key=n_wanted)
    if others := [name for name in names if name != chosen]:
        request.notes.append(
            f"only {quote(chosen)} was read, not {listing(others)}; to choose, {SHEET_HINT}"
        )
    return tables[chosen]


def _column(file: _File, item: Any) -> Stored:
    # An S4 class, such as nanotime, names the older class that it extends in .S3Class.
    classes = file.listed(item, "class") + file.listed(item, ".S3Class")
    if np.prod(file.listed(item, "dim")[1:]) != 1:
        raise DataError("it is a matrix of several columns")
    if "nanotime" in classes:
        return Stored(pd.Series(_int64(item).view("M8[ns]")).dt.tz_localize("UTC"))
    if "nanoduration" in classes:
        return Stored(pd.Series(_int64(item).view("m8[ns]")))
    values = _long_integers(item) if "integer64" in classes else file.vector(item)
    if "factor" in classes:
        levels = pd.Series(file.listed(item, "levels"), dtype=object)
        # Levels may repeat, and addNA makes one of NA.
        codes, distinct = pd.factorize(levels)
        codes = np.append(-1, codes)[values.fillna(0).to_numpy(np.int64)]
        ordered = "ordered" in classes
        categories = pd.Index(distinct.tolist())
        return Stored(pd.Series(pd.Categorical.from_codes(codes, categories, ordered)))
    if "Date" in classes:
        return Stored(pd.Series(_EPOCH + _elapsed(values, DAY)))
    if "POSIXct" in classes:
        times = pd.Series(_EPOCH + _elapsed(values, 1)).dt.tz_localize("UTC")
        zone, *_ = file.listed(item, "tzone") or [""]
        return Stored(times.dt.tz_convert(zone or "UTC"))
    if "difftime" in classes:
        (unit,) = file.listed(item, "units")
        return Stored(pd.Series(_elapsed(values, _UNIT_SECONDS[unit])), is_clock="hms" in classes)
    if "Period" in classes:
        raise DataError("it is a lubridate Period, which has no fixed length: use as.duration")
    unknown = [name for name in classes if name not in _DECORATIONS]
    remark = None
    if unknown:
        remark = f"has the R class {quote(unknown[0])}, and was read as the bare values beneath it"
    return Stored(values, _declared(file, item), remark=remark)


def _elapsed(counts: pd.Series, unit_seconds: float) -> Any:
    return durations(counts.to_numpy(np.float64, na_value=np.nan), unit_seconds)


def _int64(item: Any) -> Any:
    """bit64 keeps each integer in the bits of a float. The least is NA, as it is NaT in NumPy."""
    return np.array(item.value, dtype=np.float64).view(np.int64)


def _long_integers(item: Any) -> pd.Series:
    integers = _int64(item)
    is_missing = integers == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(integers, is_missing))


def _declared(file: _File, item: Any) -> Coding:
    """The value labels and the missing values that haven keeps from SPSS and Stata."""
    labels = {}
    if (codes := file.attribute(item, "labels")) is not None:
        labels = dict(zip(file.vector(codes).tolist(), file.names(codes), strict=False))
    missing = [(code, code) for code in file.listed(item, "na_values")]
    if ends := file.listed(item, "na_range"):
        missing.append((ends[0], ends[1]))
    return coding_of(labels, missing)
