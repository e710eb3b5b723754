"""Tables in files.

Reading goes from bytes (`source`, `encoding`) to a grid of cells under a header (`delimited`,
`workbook`, `header`), and from there to typed columns (`rows`, `columns` and its parsers).
"""

from magma._data.files.columns import parse_inputs
from magma._data.files.read import read_table
from magma._data.files.write import write_table

__all__ = ["parse_inputs", "read_table", "write_table"]
