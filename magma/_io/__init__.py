"""Tables in files.

Reading goes from bytes (`source`, `encoding`) to a grid of cells under a header (`delimited`,
`workbook`, `header`), and from there to typed columns (`rows`, `columns` and its parsers).

Nothing is imported here, so that saving a model through `atomic` does not wait for pandas.
"""
