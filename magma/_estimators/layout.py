"""What each row of a forecast stands for, in the user's own IDs and inputs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data import ids as id_arrays
from .._data.design import PLAIN
from .._data.keys import Keys
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._errors import DataError
from .._io.marks import mark_clocks
from .._predict.batches import SortedRows
from .._predict.slopes import Steps

_PLACES = ("at", "at_lower", "at_upper")
_HEIGHTS = ("mean", "lower", "upper")


class Layout(NamedTuple):
    """Of T rows, which belong to M individuals."""

    schema: Schema
    individuals: id_arrays.Values | None  # (M)
    owners: Ints  # (T): each row's individual
    x: Floats  # (T, d)
    keys: Keys  # of `at`
    copies: int = 1  # how often the rows of `at` are repeated: once for each given individual
    dtypes: dict[Hashable, Any] | None = None  # of the IDs, where they came from `given`
    groups: Ints | None = None  # (M): each individual's place among the model's groups, or −1
    sizes: Floats | None = None  # (T): the exposure or the trials that each row's count is for
    has_noise: bool = False  # whether the rows are measurements, or the curve beneath them
    n_fitted: int = 0  # the individuals that the model was fitted to
    is_slope: bool = False

    def of_one(self, individual: int, rows: Ints) -> Layout:
        one = slice(individual, individual + 1)
        return self._replace(
            individuals=None if self.individuals is None else self.individuals[one],
            owners=np.zeros(len(rows), dtype=np.int64),
            x=self.x[rows],
            keys=self.keys.take(rows % (len(self.owners) // self.copies)),
            copies=1,
            groups=None if self.groups is None else self.groups[one],
            sizes=None if self.sizes is None else self.sizes[rows],
        )

    def of_slopes(self, rows: SortedRows, steps: Steps) -> Layout:
        """With a row at the middle of each step, of which every individual must have one."""
        if rows.counts.min() < 2:
            who = self._name(int(rows.counts.argmin()))
            raise DataError(f"a slope needs two inputs or more, but {who} has only one")
        if not steps.widths.all():
            row = steps.left[steps.widths.argmin()]
            repeated = self.schema.decode_array(self.x[[row]])[0]
            raise DataError(
                f"a slope needs distinct inputs, but {self._name(self.owners[row])} has "
                f"{self.schema.input_col!r} {repeated} twice"
            )
        # A rate is any number: it is no label, count or time on a clock.
        schema = replace(
            self.schema,
            output_col=f"slope of {self.schema.output_col}",
            design=PLAIN,
            clocks=tuple(name for name in self.schema.clocks if name != self.schema.output_col),
        )
        midpoints = (self.x[steps.left] + self.x[steps.right]) / 2
        keys = self._ids_of(steps.left)
        layout = Layout(schema, self.individuals, steps.owners, midpoints, keys)
        return layout._replace(
            dtypes=self.dtypes, has_noise=self.has_noise, n_fitted=self.n_fitted, is_slope=True
        )

    def table_of_peaks(self, firsts: Ints, rows: Ints, heights: Floats) -> Any:
        """From a row (M) of each individual, and the rows (3, M) and heights of their peaks."""
        schema = self.schema
        ids = {} if self.individuals is None else schema.id_columns(self.individuals)
        places = [schema.axes[0].decode(self.x[each, 0]) for each in rows]
        results = dict(zip((*_PLACES, *_HEIGHTS), (*places, *heights), strict=True))
        frame = self._ids_of(firsts).to_frame(ids, results, self.dtypes)
        if self.keys.backend == "pandas" and schema.clocks:
            timed = []
            if schema.input_col in schema.clocks:
                timed += list(frame.columns[-6:-3])
            if schema.output_col in schema.clocks:
                timed += list(frame.columns[-3:])
            mark_clocks(frame, timed)
        return frame

    def require_one_input(self, method: str) -> None:
        if len(self.schema.input_cols) > 1:
            raise DataError(
                f"{method} needs inputs that lie in an order, so one input column, but the model "
                f"has {list(self.schema.input_cols)}. For a question of your own, use sample()"
            )

    def _ids_of(self, rows: Ints) -> Keys:
        """The ID columns of some rows of `at`, as they came, if it had any."""
        columns = self.keys.columns
        ids = {name: columns[name] for name in self.schema.id_cols if name in columns}
        return Keys(self.keys.backend, ids).take(rows)

    def _name(self, individual: int) -> str:
        if self.individuals is None:
            return "the forecast"
        return f"individual {id_arrays.show(self.individuals[individual])}"
