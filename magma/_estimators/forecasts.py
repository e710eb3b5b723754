"""The result of a forecast of several outputs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.ids import objects, show
from .._data.levels import listed
from .._data.output_columns import OutputColumns
from .._data.ragged import Floats
from .._passes.workers import Workers
from .._predict.distribution import Blend
from .arguments import as_generator, whole_number
from .forecast import Forecast
from .notebook import forecasts_html

#: From the outputs' distributions to n joint draws of their T rows, (P, T, n).
Sampler = Callable[[list[Blend], int, np.random.Generator, Workers], Floats]


class Forecasts(Mapping[Hashable, Forecast]):
    """A `Forecast` for each of several outputs, by its name. They all have the same rows.

    A model of several outputs returns these from `predict` and `mean_process`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> table["Other"] = magma.simulate(10, 8, random_state=1).data["Output"]
    >>> model = magma.Magma("eq").fit(table, output_col=["Output", "Other"])
    >>> forecasts = model.predict([2, 5, 8], given=table[:16])
    >>> list(forecasts)
    ['Output', 'Other']
    >>> forecasts["Other"]
    <Forecast of 6 points for 2 individuals>
    """

    def __init__(
        self, forecasts: dict[Hashable, Forecast], columns: OutputColumns, sampler: Sampler
    ) -> None:
        self._forecasts = forecasts
        self._columns = columns
        self._sampler = sampler

    def __getitem__(self, output: Hashable) -> Forecast:
        if output not in self._forecasts:
            raise KeyError(f"there is no output {show(output)}, only {listed(tuple(self))}")
        return self._forecasts[output]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._forecasts)

    def __len__(self) -> int:
        return len(self._forecasts)

    def __repr__(self) -> str:
        rows = repr(next(iter(self.values()))).removeprefix("<Forecast of ")
        return f"<Forecasts of {listed(tuple(self))}: {rows}"

    def _repr_html_(self) -> str:
        return forecasts_html(repr(self).strip("<>"), [each._repr_html_ for each in self.values()])

    def to_frame(self, level: float = 0.95) -> Any:
        """The forecasts as one long table, output by output.

        Parameters
        ----------
        level : float, default 0.95
            The probability within each interval.

        Returns
        -------
        table
            As `Forecast.to_frame`, with each row's output before its mean. That column is called
            "output", or else as `output_id_col` was.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> table["Other"] = magma.simulate(10, 8, random_state=1).data["Output"]
        >>> model = magma.Magma("eq").fit(table, output_col=["Output", "Other"])
        >>> list(model.predict([2, 5, 8], given=table[:16]).to_frame())
        ['ID', 'Input', 'output', 'mean', 'std', 'lower', 'upper']
        """
        first = next(iter(self.values()))
        layout = first._layout
        values = np.hstack([(each.mean, each.std, *each.interval(level)) for each in self.values()])
        results: dict[Any, Any] = {self._columns.label_col: names_column(list(self), len(first))}
        results |= dict(zip(("mean", "std", "lower", "upper"), values, strict=True))
        keys = layout.keys.tile(len(first) // layout.copies, layout.copies * len(self))
        ids = None if layout.individuals is None else np.tile(first.ids, len(self))
        # The outputs share their columns here, so none is marked as holding times.
        clocks = tuple(name for name in layout.schema.clocks if name != layout.schema.output_col)
        x = np.tile(layout.x, (len(self), 1))
        return replace(layout.schema, clocks=clocks).results(keys, ids, x, results, layout.dtypes)

    def sample(self, n: int = 1, random_state: Any = None) -> dict[Hashable, Floats]:
        """Random draws of all the outputs together.

        The k-th draws of the outputs belong together. Different individuals are drawn
        independently.

        Parameters
        ----------
        n : int, default 1
            The number of draws.
        random_state : int, generator or None
            The seed of the draws. With None, they differ each time.

        Returns
        -------
        dict
            An array (n, T) for each output.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> table["Other"] = magma.simulate(10, 8, random_state=1).data["Output"]
        >>> model = magma.Magma("eq").fit(table, output_col=["Output", "Other"])
        >>> draws = model.predict([2, 5, 8], given=table[:16]).sample(100, random_state=0)
        >>> (draws["Output"] - draws["Other"]).shape
        (100, 6)
        """
        n = whole_number("n", n, 1)
        blends: list[Any] = [forecast._blend for forecast in self.values()]
        with np.errstate(over="ignore"), Workers(1) as workers:
            draws = self._sampler(blends, n, as_generator(random_state), workers)
        return {
            name: forecast._finite(np.ascontiguousarray(own.T))
            for (name, forecast), own in zip(self.items(), draws, strict=True)
        }


def names_column(names: list[Hashable], counts: Any) -> Any:
    """The outputs' names, each so many times. Whole numbers stay numbers."""
    are_numbers = all(type(name) is int for name in names)
    return (np.array(names) if are_numbers else objects(names)).repeat(counts)
