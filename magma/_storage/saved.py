"""What a file holds."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._data.output_columns import OutputColumns
from .._model.fitted import FittedModel
from .._model.joint import JointModel


class SavedOutputs(NamedTuple):
    """What joins several outputs. Each joint model serves one place among a blend's members."""

    columns: OutputColumns
    joints: dict[int, JointModel]


class SavedModel(NamedTuple):
    """An estimator with its one fit, or with members: those of a blend, with their weights, or one
    for each of several `outputs`."""

    kind: str
    arguments: dict[str, Any]
    fitted: FittedModel | None
    members: tuple[SavedModel, ...] = ()
    weights: tuple[float, ...] = ()
    described: int = 0  # the place of the member whose effects are reported
    outputs: SavedOutputs | None = None

    def fits(self) -> list[FittedModel]:
        if self.fitted is not None:
            return [self.fitted]
        return [fit for member in self.members for fit in member.fits()]
