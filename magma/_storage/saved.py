"""What a file holds."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._model.fitted import FittedModel


class SavedModel(NamedTuple):
    """An estimator with its one fit, or with members and their weights in a blend."""

    kind: str
    arguments: dict[str, Any]
    fitted: FittedModel | None
    members: tuple[SavedModel, ...] = ()
    weights: tuple[float, ...] = ()
    described: int = 0  # the place of the member whose effects are reported
