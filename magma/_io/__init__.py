"""Tables in files.

Reading goes from bytes (`source`, `encoding`) to a grid of cells under a header (`delimited`,
`workbook`, `typed`), then to the rows that are wanted (`rows`, `wide`, `selection`), to typed
columns (`columns` and its parsers), and last to doubts about them (`review`).

Nothing is imported here, so that saving a model through `atomic` does not wait for pandas.
"""
