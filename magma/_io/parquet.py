"""Parquet files, through pyarrow."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import import_extra
from .categoricals import declared_order, pandas_categoricals
from .limits import check_bytes, check_cells
from .request import Request
from .rows import Grid
from .stored import Stored, stored_grid

_YEARS_IN_NANOSECONDS = range(1678, 2262)


def read_parquet(data: bytes, request: Request) -> Grid:
    pyarrow = import_extra("pyarrow", "files", "Reading a Parquet file")
    file = ParquetFile(pyarrow.BufferReader(data))
    sizes = file.metadata
    groups = map(sizes.row_group, range(sizes.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), len(data))
    check_cells(sizes.num_rows * sizes.num_columns, len(data))
    labels = list(file.fields)

    def read_columns(positions: Sequence[int]) -> list[Stored]:
        return list(map(Stored, file.read([labels[position] for position in positions])))

    return stored_grid(labels, read_columns, request)


class ParquetFile:
    """One file's columns as pandas series. A pandas index that has names counts among them."""

    def __init__(self, source: Any) -> None:
        self._parquet = import_extra("pyarrow.parquet", "files", "Reading a Parquet file")
        self._source = source
        # Spark's INT96 timestamps reach the year 9999, which would wrap round in nanoseconds.
        self._file = self._parquet.ParquetFile(source, coerce_int96_timestamp_unit="us")
        self.metadata = self._file.metadata
        self._schema = self._file.schema_arrow
        self._pandas = self._schema.pandas_metadata or {}
        #: For each column's name, its field in the file, or the range that pandas kept as an index.
        self.fields = self._fields()

    def read(self, labels: Sequence[str], groups: range | None = None) -> list[pd.Series]:
        """Some columns, in a run of row groups or in all of them."""
        if groups is None:
            groups = range(self.metadata.num_row_groups)
        fields = [self.fields[label] for label in labels]
        stored = [field for field in fields if isinstance(field, str)]
        table = self._file.read_row_groups(groups, stored) if groups else self._schema.empty_table()
        first_row = sum(self.metadata.row_group(group).num_rows for group in range(groups.start))
        n_rows = sum(self.metadata.row_group(group).num_rows for group in groups)
        columns = []
        for field in fields:
            if isinstance(field, range):
                part = field[first_row : first_row + n_rows]
                columns.append(pd.Series(np.arange(part.start, part.stop, part.step)))
            else:
                columns.append(self._series(table, field, groups))
        return columns

    def kind_of(self, label: str) -> str | None:
        """What a column holds, whatever the size of its type. None if the type is that of nulls."""
        import pyarrow as pa

        field = self.fields[label]
        kind = pa.int64() if isinstance(field, range) else self._schema.field(field).type
        if pa.types.is_dictionary(kind):
            kind = kind.value_type
        if pa.types.is_null(kind):
            return None
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return "numbers"
        if "string" in str(kind):
            return "text"
        name = re.split(r"[\d\[(<]", str(kind))[0]
        return f"{name} with a time zone" if getattr(kind, "tz", None) else name

    def _fields(self) -> dict[str, str | range]:
        described = self._pandas.get("columns", ())
        names = {each.get("field_name"): each.get("name") for each in described}
        index = self._pandas.get("index_columns", ())
        fields: dict[str, str | range] = {}
        for level in index:
            if isinstance(level, str):
                if level in self._schema.names and names.get(level) is not None:
                    fields[str(names[level])] = level
            elif level.get("name") is not None:
                steps = range(level["start"], level["stop"], level["step"])
                # Another program may have dropped rows, and kept what pandas wrote of them.
                if len(steps) == self.metadata.num_rows:
                    fields[str(level["name"])] = steps
        return fields | {name: name for name in self._schema.names if name not in index}

    def _series(self, table: Any, field: str, groups: range) -> pd.Series:
        # pandas' notes restore types such as Int64. Those of other columns could only do harm.
        own = [each for each in self._pandas.get("columns", ()) if each.get("field_name") == field]
        notes = {"index_columns": [], "column_indexes": [], "columns": own}
        alone = table.select([field]).replace_schema_metadata({"pandas": json.dumps(notes)})
        # As floats, which is how pandas would hold them beside a null, long IDs would merge.
        try:
            values = alone.to_pandas(integer_object_nulls=True).iloc[:, 0]
        except TypeError:  # The notes name the type of a library that is not here, such as pint.
            values = table[field].to_pandas(integer_object_nulls=True)
        if isinstance(values.dtype, pd.CategoricalDtype):
            if declared_order(table[field], self._schema, field):
                return values
            return values.cat.reorder_categories(values.cat.categories.sort_values())
        if field in pandas_categoricals(self._schema):
            # Parquet keeps a dictionary only for text, so numbered categories come back plain.
            return values.infer_objects().astype("category")
        if values.dtype == object and pd.api.types.infer_dtype(values) == "integer":
            return values.astype(np.float64) if values.dropna().abs().max() < 2**53 else values
        if values.dtype.kind == "M" and self._is_int96(field):
            return self._with_nanoseconds(values, field, groups)
        return values

    def _is_int96(self, field: str) -> bool:
        leaves = map(self.metadata.schema.column, range(self.metadata.num_columns))
        return any(leaf.path == field and leaf.physical_type == "INT96" for leaf in leaves)

    def _with_nanoseconds(self, dates: pd.Series, field: str, groups: range) -> pd.Series:
        """INT96 has them, and they can be kept if no date is out of their range."""
        if dates.empty or not dates.dt.year.dropna().isin(_YEARS_IN_NANOSECONDS).all():
            return dates
        fine = self._parquet.ParquetFile(self._source).read_row_groups(groups, [field])
        return fine[field].to_pandas()
