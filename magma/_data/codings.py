"""What a training table shows of how its values are written, and later tables read by that."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._io.coding import NO_CODING, Coding
from .._io.request import Content
from .._io.text import spelling
from .axes import Column
from .frames import Frame
from .ids import objects
from .levels import UNKNOWN, Levels, places_among


def learned_codings(
    frame: Frame, columns: Mapping[Hashable, Column], others: Sequence[Hashable]
) -> dict[Hashable, Coding]:
    """From the text of the `columns` that have been read, and from the frame's own file."""
    codings = frame.marked_codings([*columns, *others])
    for name, coding in codings.items():
        # A code that is there after all has been filled in since, and so is a value now.
        if _without_missing(frame, name, coding) is not None:
            codings[name] = replace(coding, missing=(), missing_ranges=())
    for name, column in columns.items():
        if column.coding is not NO_CODING:
            codings[name] = codings.get(name, NO_CODING) | column.coding
    return {name: coding for name, coding in codings.items() if coding}


def apply_codings(
    frame: Frame,
    codings: Mapping[Hashable, Coding],
    levels: Mapping[Hashable, Levels],
    as_given: Collection[Hashable],
) -> None:
    """Give a later table the gaps and the value labels that its codes had in training."""
    frame.read_by(codings)
    for name, coding in codings.items():
        if name not in frame or name in as_given:
            continue
        if (values := _without_missing(frame, name, coding)) is not None:
            frame.replace(name, values)
        if coding.labels and name in levels:
            _label(frame, name, dict(coding.labels), levels[name])


def restore_labels(frame: Frame, contents: Mapping[Hashable, Content]) -> None:
    """Give covariates and groups the labels, such as 12h or 1.10, that `read_table` converted.

    A column that has gained other values since then stays as it is.
    """
    for name, texts in frame.marked_texts().items():
        if name not in frame or not _takes_labels(contents.get(name), texts):
            continue
        if frame.categories(name) is not None:  # The user has chosen its levels and their order.
            continue
        known, codes = frame.ids(name)
        places = places_among(tuple(texts), known.values)
        if (places == UNKNOWN).any():
            continue
        labels = [texts[place] for place in places]
        # A value that is spelled as its label is, such as the date 2020-01-31, can keep its type.
        if list(map(spelling, labels)) != list(map(spelling, objects(known.values))):
            frame.replace(name, objects([*labels, None])[codes])


def _takes_labels(content: Content | None, texts: list[str]) -> bool:
    """Whether these texts would have stayed labels, had the model read the file itself."""
    if content == "either":
        from .._io.numerals import are_amounts

        return not are_amounts(texts)
    return content == "levels"


def known_levels(levels: Mapping[Hashable, Levels]) -> dict[Any, frozenset[str]]:
    """As a file's reader takes them."""
    return {name: frozenset(map(spelling, each)) for name, each in levels.items()}


def _without_missing(frame: Frame, name: Hashable, coding: Coding) -> object | None:
    """The column with gaps for its codes, or None if it holds none of them."""
    if not coding.declares_missing:
        return None
    from .._io.selection import without_missing

    column = frame.series(name)
    emptied = without_missing(column, coding)
    if emptied is column or emptied.count() == column.count():
        return None
    return emptied.to_numpy() if isinstance(emptied.dtype, np.dtype) else emptied.array


def _label(frame: Frame, name: Hashable, labels: Mapping[str, str], levels: Levels) -> None:
    """A value that is itself a level stays so, since a label may be another label's code."""
    known, codes = frame.ids(name)
    values = [*objects(known.values), None]
    strangers = np.flatnonzero(places_among(levels, known.values) == UNKNOWN)
    coded = [place for place in strangers if spelling(values[place]) in labels]
    for place in coded:
        values[place] = labels[spelling(values[place])]
    if coded:
        frame.replace(name, objects(values)[codes])
