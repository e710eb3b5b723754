"""The public view of what a model makes of a table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from .schema import Schema


def tidy_table(
    data: Any, *, id_col: Any = "ID", input_col: Any = "Input", output_col: Hashable = "Output"
) -> Any:
    """A table as a model sees it.

    Parameters
    ----------
    data : table
        A pandas, polars or pyarrow frame, a mapping of column names to arrays, or a file's path.
    id_col, input_col, output_col : column names
        `id_col` and `input_col` may be lists. A level of a pandas index counts as a column.

    Returns
    -------
    pandas.DataFrame
        The named columns, checked, without the rows that have a missing value, and sorted by ID
        and then by input.

    Examples
    --------
    >>> import magma
    >>> races = {"ID": ["Bo", "Ann"], "Input": [12, 13], "Output": ["1:02.35", "59.8"]}
    >>> magma.tidy_table(races).to_dict("list")
    {'ID': ['Ann', 'Bo'], 'Input': [13.0, 12.0], 'Output': [59.8, 62.35]}
    """
    schema, panel = Schema.named(id_col, input_col, output_col).learn(data)
    return schema.to_frame(panel)
