"""Each of some new rows as an individual of its own, who is given the rows that came before it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.panel import NO_OUTPUTS, Panel
from .._data.ragged import Floats, Ints, equal_runs, owners
from .._model.training_set import TrainingSet

_EARLIER_ROWS_AT_ONCE = 1 << 20


class Histories(NamedTuple):
    """For T of the new rows. Both panels have one individual for each."""

    owners: Ints  # (T): each row's individual among the new ones
    targets: Panel  # the row, without its output
    earlier: Panel
    outputs: Floats  # (T)


def histories(new: Panel, training_set: TrainingSet) -> Iterator[Histories]:
    """Of all the rows of a compact panel, in order. Earlier means at a smaller first input."""
    everything, places = _with_training_rows(new, training_set)
    owner = owners(new.counts)
    # Complex numbers sort by their real parts, and then by their imaginary ones.
    known = owners(everything.counts) + 1j * everything.x[:, 0]
    ends = known.searchsorted(places[owner] + 1j * new.x[:, 0])
    n_earlier = ends - everything.starts[places[owner]]

    for run in equal_runs(np.cumsum(n_earlier + 1) // _EARLIER_ROWS_AT_ONCE):
        rows = np.arange(run.start, run.stop)
        targets = new.select(owner[run]).with_rows(rows, np.ones_like(rows))
        earlier = everything.select(places[owner[run]]).changed(counts=n_earlier[run])
        yield Histories(owner[run], targets.changed(y=NO_OUTPUTS, sides=None), earlier, targets.y)


def _with_training_rows(new: Panel, training_set: TrainingSet) -> tuple[Panel, Ints]:
    """The individuals' new and training rows together, and each individual's place among them. A
    new row replaces a training row at the same inputs, so that none counts twice."""
    trained, places = training_set.find(new.ids.values)
    if trained is None:
        return new, np.arange(len(new))
    trained_owner = owners(trained.counts)
    is_replaced = np.isin(_keys(trained_owner, trained.x), _keys(places[owners(new.counts)], new.x))
    kept = np.flatnonzero(~is_replaced)
    if len(kept) == 0:
        return new, np.arange(len(new))
    rest = trained.with_rows(kept, np.bincount(trained_owner[kept], minlength=len(trained)))
    everything, joined_places = Panel.join([new, rest])
    return everything, joined_places[: len(new)]


def _keys(owner: Ints, x: Floats) -> np.ndarray:
    """One value for each row, which is equal where the individual and all the inputs are."""
    table = np.ascontiguousarray(np.column_stack([owner, x]))
    return table.view(np.dtype((np.void, table.strides[0]))).ravel()
