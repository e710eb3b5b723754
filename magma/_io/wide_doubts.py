"""Signs that a wide table was not laid out as it was read. They change nothing."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import DataError, collecting
from .coding import NO_CODING
from .columns import parse_column, parse_inputs
from .messages import quote
from .request import Request
from .text import fold, is_missing

Floats = NDArray[np.float64]

_SAMPLE_ROWS = 500
# The names of visits that have no number.
_VISIT = re.compile(
    r"baseline|base|bl|bsl|screening|birth|pre|start|initial|post|final|last|end|eos|eot"
    r"|followup|fu|discharge"
)


def doubt_descriptions(frame: pd.DataFrame, headers: list[str], request: Request) -> None:
    """Of the columns beside the series of `headers`, note any that looks like one more of them."""
    written = request.as_written()
    others = [name for name in frame.columns if name not in headers and not written.has_role(name)]
    if not others:
        return
    sample = frame.iloc[:: len(frame) // _SAMPLE_ROWS + 1]
    ends = [_numbers(sample[name]) for name in (headers[0], headers[-1])]
    shared = set.intersection(*(set(_words(header)) for header in headers))
    places = {name: place for place, name in enumerate(frame.columns)}
    for name in others:
        values = _numbers(sample[name])
        if np.isnan(values).all():
            continue
        own = [word for word in _words(name) if word not in shared]
        is_named_alike = bool(_VISIT.fullmatch("".join(own))) or _shares_a_word(name, shared)
        is_beside = places[headers[0]] - 1 <= places[name] <= places[headers[-1]] + 1
        if is_named_alike or _resembles(values, ends, is_beside):
            request.notes.append(
                f"column {quote(name)} was read as a description; if it holds outputs, give it a "
                f"header like {quote(headers[0])}"
            )


def doubt_headers(headers: Mapping[str, str], request: Request) -> None:
    """Note inputs that do not rise along the header, as Nov, Dec and Jan do not."""
    names = list(headers)
    if names == sorted(names):  # A pivot sorts wk10 before wk2.
        return
    if (place := _first_fall(list(headers.values()), request)) is not None:
        request.notes.append(
            f"the inputs do not rise from column {quote(names[place - 1])} to "
            f"{quote(names[place])}; check that the headers are in one unit and on one scale, "
            "such as months with their years"
        )


def doubt_input_column(frame: pd.DataFrame, request: Request) -> None:
    """Note inputs that do not rise down their column, which may then be one of the series."""
    name, *others = request.as_written().names
    if others:  # The rows then come in blocks.
        return
    cells = frame[name].dropna()
    texts = [text for text in map(str, cells.tolist()) if not is_missing(text)]
    if (place := _first_fall(texts, request)) is not None:
        request.notes.append(
            f"column {quote(name)} was read as the inputs, but does not rise: "
            f"{quote(texts[place])} follows {quote(texts[place - 1])}; if it is an individual, "
            "add a column of inputs, and name it in input_col (--input-col)"
        )


def _first_fall(texts: list[str], request: Request) -> int | None:
    """Dates may come in any order, and numbers may count down in even steps, as years often do."""
    try:
        with collecting():
            inputs = parse_inputs(texts, name="input", date_order=request.date_order)
    except DataError:  # The table's own reading reports this.
        return None
    if inputs.dtype.kind == "M":
        return None
    values = inputs.dt.total_seconds() if inputs.dtype.kind == "m" else inputs
    steps = np.diff(values.to_numpy(np.float64))
    if not (steps < 0).any() or np.allclose(steps, steps[0]):
        return None
    return int((steps < 0).argmax()) + 1


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def _shares_a_word(name: str, shared: set[str]) -> bool:
    """Short words such as m and wk are units, which say nothing of what was measured."""
    return any(len(word) > 2 for word in shared.intersection(_words(name)))


def _numbers(column: pd.Series) -> Floats:
    """NaN for the cells that are no outputs."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    texts = column.astype(str).str.replace(",", ".")
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if np.isnan(numbers).all() and texts.str.contains(":").any():
        try:
            with collecting():
                return parse_column(column, is_output=True, coding=NO_CODING)[0].to_numpy()
        except DataError:
            pass
    return numbers


def _resembles(values: Floats, ends: list[Floats], is_beside: bool) -> bool:
    """Whether a column keeps close to the first or the last of the outputs, row by row. One that
    stands apart from them in the table must also rise and fall with them."""
    distinct = set(values[np.isfinite(values)].tolist())
    if len(distinct) < 2 or distinct in ({0, 1}, {1, 2}):  # A constant, or a flag.
        return False
    outputs = np.concatenate(ends)
    for end in ends:
        both = np.isfinite(values) & np.isfinite(end)
        if not both.any():
            continue
        ours = values[both]
        theirs = end[both]
        if np.median(np.abs(ours - theirs)) > 1.5 * outputs[np.isfinite(outputs)].std():
            continue
        covariance = np.mean((ours - ours.mean()) * (theirs - theirs.mean()))
        if is_beside or covariance > 0.5 * ours.std() * theirs.std():
            return True
    return False
