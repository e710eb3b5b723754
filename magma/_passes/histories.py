"""Each of some new rows as an individual of its own, who is given the rows that came before it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.ids import Values
from .._data.panel import NO_OUTPUTS, Panel, aligned
from .._data.ragged import Floats, Ints, equal_runs, owners
from .._model.joint import JointModel
from .._model.training_set import TrainingSet
from .joint_rows import in_terms_of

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
    n_earlier = _count_earlier(everything, places[owner], new.x)

    for run in equal_runs(np.cumsum(n_earlier + 1) // _EARLIER_ROWS_AT_ONCE):
        rows = np.arange(run.start, run.stop)
        targets = new.select(owner[run]).with_rows(rows, np.ones_like(rows))
        earlier = everything.select(places[owner[run]]).changed(counts=n_earlier[run])
        yield Histories(owner[run], targets.changed(y=NO_OUTPUTS, sides=None), earlier, targets.y)


class JointHistories(NamedTuple):
    """The same with several outputs, for the new rows of one. The lists have a panel for each."""

    ids: Values  # (T)
    targets: list[Panel]
    earlier: list[Panel]
    outputs: Floats  # (T)


def joint_histories(
    model: JointModel, output: int, new: list[Panel | None]
) -> Iterator[JointHistories]:
    """`new` has a compact panel for each output that has new rows."""
    own = new[output]
    assert own is not None
    owner = owners(own.counts)
    earlier = []
    for fit, panel in zip(model.fits, new, strict=True):
        known = fit.training_set
        if panel is not None:
            known = TrainingSet((*known.panels, _with_training_rows(panel, known)[0]))
        everything, places = known.find(own.ids.values)
        rows = aligned(everything, places[owner], own.n_dims)
        if everything is not None:
            n_earlier = _count_earlier(everything, places[owner], own.x)
            rows = rows.changed(counts=np.minimum(rows.counts, n_earlier.clip(0)), scale=None)
        earlier.append(rows)

    costs = 1 + np.sum([panel.counts for panel in earlier], axis=0)
    for run in equal_runs(np.cumsum(costs) // _EARLIER_ROWS_AT_ONCE):
        rows_here = np.arange(run.start, run.stop)
        targets = own.select(owner[run]).with_rows(rows_here, np.ones_like(rows_here))
        source = [aligned(None, rows_here, own.n_dims)] * len(new)
        source[output] = targets.changed(y=NO_OUTPUTS)
        in_each = [in_terms_of(model, other, [source])[0] for other in range(len(new))]
        given = [panel.select(run) for panel in earlier]
        yield JointHistories(own.ids.values[owner[run]], in_each, given, targets.y)


def _count_earlier(everything: Panel, places: Ints, x: Floats) -> Ints:
    """How many rows each individual at these places has before its row of x."""
    # Complex numbers sort by their real parts, and then by their imaginary ones.
    known = owners(everything.counts) + 1j * everything.x[:, 0]
    return known.searchsorted(places + 1j * x[:, 0]) - everything.starts[places]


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
