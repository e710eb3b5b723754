"""Adding individuals or observations to a fitted model, with the hyper-parameters held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data import ids
from .._data.panel import Panel
from .._data.ragged import Ints
from .._data.repeats import distinct_rows
from .._errors import DataError, warn
from .._model.fitted import FittedModel
from .._model.limits import check_lengths
from .._passes.exchange import exchange
from .._passes.leave_one_out import log_ratio
from .._passes.prepare import log_jacobian, with_more_rows
from .._passes.workers import Workers
from .._predict.classify import classified


def update(model: FittedModel, panel: Panel, workers: Workers, warns: bool = True) -> FittedModel:
    """A known individual's earlier rows are taken out of the statistics, and put back with its
    new ones; its parameters and memberships are learned afresh from them all."""
    outputs = with_more_rows(model.outputs, panel)
    training_set = model.training_set
    earlier, places = training_set.find(panel.ids.values)
    is_new = places < 0

    # IDs are converted to the type that the model holds, because a file gives 7 as "7".
    parts = []
    if earlier is not None:
        returning = panel.take(np.flatnonzero(~is_new))
        held_ids = earlier.ids.values[places[~is_new]]
        parts += [earlier, _renamed(returning, held_ids)]
    if is_new.any():
        fresh = panel.take(np.flatnonzero(is_new))
        known = training_set.panels[0].ids if training_set.panels else fresh.ids
        parts.append(_renamed(fresh, known.adopt(fresh.ids.values)))
    whole = Panel.join(parts)[0].changed(sites=None)

    _require_same_groups(earlier, places, panel)
    check_lengths(whole, model.kernel)
    if earlier is not None and warns:
        n_known = distinct_rows(earlier) + distinct_rows(panel) - distinct_rows(whole)
        _warn_of_known_rows(n_known)
    added = classified(model, whole, workers)

    changed = exchange(model, added, earlier, workers)
    moved = outputs.centre - model.outputs.centre
    changed = replace(
        changed,
        statistics=tuple(part.recentred(moved) for part in changed.statistics),
        outputs=outputs,
        n_individuals=model.n_individuals + int(is_new.sum()),
        training_set=training_set.including(added),
    )
    rise = _objective(changed, added) - _objective(model, earlier) + log_jacobian(panel, outputs)
    rise += log_ratio(changed, added, workers) - log_ratio(model, earlier, workers)
    return replace(changed, log_likelihood=model.log_likelihood + rise)


def _require_same_groups(earlier: Panel | None, places: Ints, panel: Panel) -> None:
    if earlier is None or earlier.groups is None:
        return
    has_moved = (places >= 0) & (earlier.groups[places] != panel.groups)
    if has_moved.any():
        name = ids.show(panel.id_of(int(has_moved.argmax())))
        raise DataError(f"individual {name} is in another group already")


def _warn_of_known_rows(count: int) -> None:
    if count > 0:
        warn(
            f"the model already has {count:,} of these rows, with the same ID, inputs and output. "
            "They now count twice, which narrows the intervals: pass update only the new rows"
        )


def _renamed(panel: Panel, names: ids.Values) -> Panel:
    return panel.changed(ids=ids.Ids(names, comparable=False))


def _objective(model: FittedModel, panel: Panel | None) -> float:
    """The terms that an update changes: the statistics', and the priors of some individuals."""
    total = sum(posterior.log_likelihood for posterior in model.posteriors)
    if panel is not None and panel.memberships is not None:
        ratio = np.maximum(model.proportions, 1e-300) / np.maximum(panel.memberships, 1e-300)
        total += (panel.memberships * np.log(ratio)).sum() + model.effect.log_density(panel)
    return float(total)
