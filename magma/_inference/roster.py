"""The training individuals: their rows, and what was fitted to each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data import ids
from .._data.panel import Panel
from .._data.ragged import Floats, Ints


@dataclass(frozen=True)
class Members:
    panel: Panel
    theta: Floats  # (M, S) relative to the model's kernel, or (M, 0) for common parameters
    memberships: Floats  # (M, K)

    def __len__(self) -> int:
        return len(self.panel)

    def take(self, ascending: Ints) -> Members:
        return Members(
            self.panel.take(ascending), self.theta[ascending], self.memberships[ascending]
        )

    @classmethod
    def join(cls, parts: list[Members]) -> tuple[Members, Ints]:
        """Parts with no ID in common, and the place of each of their individuals in the whole."""
        if len(parts) == 1:
            return parts[0], np.arange(len(parts[0]))
        panel, places = Panel.join([part.panel for part in parts])
        order = np.argsort(places)
        theta = np.concatenate([part.theta for part in parts])[order]
        return cls(panel, theta, np.concatenate([p.memberships for p in parts])[order]), places


@dataclass(frozen=True)
class Roster:
    """Segments of members, in which a later entry for an ID supersedes an earlier one. So an update
    appends a segment, and copies none of the rows that were there."""

    segments: tuple[Members, ...] = ()

    def including(self, members: Members) -> Roster:
        """Small segments merge with their like, which keeps their number logarithmic."""
        segments = [*self.segments, members]
        while len(segments) > 2 and len(segments[-2].panel.y) <= 2 * len(segments[-1].panel.y):
            segments[-2:] = [_merged(segments[-2:])]
        return Roster(tuple(segments))

    @cached_property
    def everyone(self) -> Members | None:
        return _merged(list(self.segments)) if self.segments else None

    def find(self, wanted: ids.Values) -> tuple[Members | None, Ints]:
        """Those of the wanted IDs that are here, and the place of each ID among them, or -1."""
        places, parts, count = np.full(len(wanted), -1), list[Members](), 0
        for segment in reversed(self.segments):
            found = segment.panel.ids.find(wanted)
            if parts:
                found[places >= 0] = -1
            if np.count_nonzero(found >= 0):
                members, codes = np.unique(found[found >= 0], return_inverse=True)
                places[found >= 0] = count + codes
                parts.append(segment.take(members))
                count += len(members)
        if not parts:
            return None, places
        joined, renumbered = Members.join(parts)
        return joined, np.append(renumbered, -1)[places]


def _merged(segments: list[Members]) -> Members:
    if len(segments) == 1:
        return segments[0]
    _, codes = ids.encode(ids.join([segment.panel.ids.values for segment in segments]))
    latest = np.zeros(codes.max() + 1, dtype=np.int64)
    np.maximum.at(latest, codes, np.arange(len(codes)))
    current = latest[codes] == np.arange(len(codes))
    keep = np.split(current, np.cumsum([len(segment) for segment in segments[:-1]]))
    parts = [segment.take(np.flatnonzero(k)) for segment, k in zip(segments, keep, strict=True)]
    return Members.join([part for part in parts if len(part)])[0]
