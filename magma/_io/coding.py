"""How a column's values are written. A model keeps this, and reads later tables by it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Coding:
    """Codes are kept as their `spelling`, so that 1, 1.0 and "1" are one code."""

    labels: tuple[tuple[str, str], ...] = ()  # pairs of a code and its value label
    missing: tuple[str, ...] = ()
    missing_ranges: tuple[tuple[float, float], ...] = ()  # with both ends included
    decimal: str | None = None
    date_order: str | None = None
    is_stopwatch: bool = False  # whether the input 1:30 is m:ss
    has_signed_labels: bool = False  # whether the hyphen in the input Day-1 is a minus sign

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __or__(self, other: Coding) -> Coding:
        """What this one says, and where it says nothing, what the other does."""
        names = [field.name for field in fields(self)]
        return Coding(*(getattr(self, name) or getattr(other, name) for name in names))

    @property
    def declares_missing(self) -> bool:
        return bool(self.missing or self.missing_ranges)

    def to_json(self) -> dict[str, Any]:
        """The keys are part of the format of saved models."""
        return {
            "labels": self.labels,
            "missing": self.missing,
            "missing_ranges": self.missing_ranges,
            "decimal": self.decimal,
            "date_order": self.date_order,
            "stopwatch": self.is_stopwatch,
            "signed_labels": self.has_signed_labels,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Coding:
        if saved["decimal"] not in (None, ".", ","):
            raise ValueError(f"{saved['decimal']!r} is no decimal mark")
        if saved["date_order"] not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"{saved['date_order']!r} is no order of a date")
        return cls(
            labels=tuple((str(code), str(label)) for code, label in saved["labels"]),
            missing=tuple(map(str, saved["missing"])),
            missing_ranges=tuple((float(a), float(b)) for a, b in saved["missing_ranges"]),
            decimal=saved["decimal"],
            date_order=saved["date_order"],
            is_stopwatch=bool(saved["stopwatch"]),
            has_signed_labels=bool(saved["signed_labels"]),
        )


NO_CODING = Coding()
