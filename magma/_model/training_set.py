"""The training individuals: their rows, and what was fitted to each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data import ids
from .._data.panel import Panel
from .._data.ragged import Ints


@dataclass(frozen=True)
class TrainingSet:
    """Panels in which a later entry for an ID supersedes an earlier one. So an update appends a
    panel, and copies none of the rows that were there."""

    panels: tuple[Panel, ...] = ()

    def including(self, panel: Panel) -> TrainingSet:
        """Small panels merge with their like, which keeps their number logarithmic."""
        panels = [*self.panels, panel]
        while len(panels) > 2 and panels[-2].counts.sum() <= 2 * panels[-1].counts.sum():
            panels[-2:] = [_merged(panels[-2:])]
        return TrainingSet(tuple(panels))

    @cached_property
    def everyone(self) -> Panel | None:
        return _merged(list(self.panels)) if self.panels else None

    def find(self, wanted: ids.Values) -> tuple[Panel | None, Ints]:
        """Those of the wanted IDs that are here, and the place of each ID among them, or -1."""
        places = np.full(len(wanted), -1)
        parts: list[Panel] = []
        count = 0
        for panel in reversed(self.panels):
            found = panel.ids.find(wanted)
            if parts:
                found[places >= 0] = -1  # A later panel has superseded these.
            is_here = found >= 0
            if np.count_nonzero(is_here):
                members, codes = np.unique(found[is_here], return_inverse=True)
                places[is_here] = count + codes
                parts.append(panel.take(members))
                count += len(members)
        if not parts:
            return None, places
        if len(parts) == 1:
            return parts[0], places
        joined, renumbered = Panel.join(parts)
        # A place of -1 picks the appended entry, and so stays -1.
        return joined, np.append(renumbered, -1)[places]


def _merged(panels: list[Panel]) -> Panel:
    if len(panels) == 1:
        return panels[0]
    _, codes = ids.encode(ids.join([panel.ids.values for panel in panels]))
    latest = np.zeros(codes.max() + 1, dtype=np.int64)
    np.maximum.at(latest, codes, np.arange(len(codes)))
    is_latest = latest[codes] == np.arange(len(codes))
    ends = np.cumsum([len(panel) for panel in panels[:-1]])
    parts = []
    for panel, is_kept in zip(panels, np.split(is_latest, ends), strict=True):
        parts.append(panel.take(np.flatnonzero(is_kept)))
    return Panel.join([part for part in parts if len(part)])[0]
