"""Whether a column of any library is categorical, and in what order its levels come."""

from typing import Any


def categories_of(values: Any, table: Any = None, name: Any = None) -> tuple[Any, ...] | None:
    """None unless the column is categorical. It is empty if nobody chose an order for the levels.

    `table` is the frame that has the column under `name`, if there is one.
    """
    if hasattr(values, "to_native"):
        values = values.to_native()
    dtype: Any = getattr(values, "dtype", None)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        values = getattr(values, "array", values).__arrow_array__()
    if hasattr(getattr(values, "type", None), "index_type"):
        schema = table.schema if hasattr(table, "column_names") else None
        return declared_order(values, schema, name)
    if type(dtype).__name__ == "Categorical":  # polars' own has no order, where its Enum has.
        return ()
    if hasattr(dtype, "categories"):
        return tuple(dtype.categories)
    return None


def pandas_categoricals(schema: Any) -> set[str]:
    """The columns of an Arrow table that were categorical in the frame that it was made from."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return {each.get("field_name") for each in columns if each.get("pandas_type") == "categorical"}


def declared_order(column: Any, schema: Any = None, name: Any = None) -> tuple[Any, ...]:
    """The dictionary of an Arrow column, if somebody chose its order, and otherwise nothing.

    An encoder lists the values as it meets them. That order must not choose a reference level, or
    which of "yes" and "no" counts as 1, since the order of the rows never matters.
    """
    import pyarrow.compute as pc

    whole = column.combine_chunks() if hasattr(column, "chunks") else column
    levels = tuple(level for level in whole.dictionary.to_pylist() if level is not None)
    if column.type.ordered:
        return levels
    if schema is not None:
        if name in pandas_categoricals(schema) or b"r" in (schema.metadata or {}):
            return levels
        if any(key.startswith(b"_PL_CATEGORICAL") for key in schema.field(name).metadata or {}):
            return ()
    as_met = pc.unique(whole.indices).drop_null().to_pylist()
    if as_met == list(range(len(whole.dictionary))):
        return ()
    return levels
