"""Tables in files.

Reading goes from bytes (`source`, `encoding`) to a grid of cells under a header (`delimited`,
`workbook`, and through `stored` the typed formats and frames), then to the rows that are wanted
(`rows`, `wide`, `selection`), to typed columns (`columns` and its parsers), and last to doubts
about them (`review`). `folder` reads many Parquet files as one table.

Nothing is imported here, so that saving a model through `atomic` does not wait for pandas.
"""
