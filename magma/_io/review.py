"""Doubts about a table that has been read: its values, its IDs and its rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import Cells
from .doubts import (
    Doubt,
    doubt_comments,
    doubt_ids,
    doubt_inputs,
    doubt_magnitudes,
    doubt_outputs,
    is_flag,
    magnitude_gap,
)
from .messages import listing, quote, row_name
from .request import Request
from .text import clean, fold, is_missing

# The least ratios across a gap that are worth a doubt. Inputs are often spaced widely by design.
_OUTPUT_GAP, _INPUT_GAP = 8, 50
_SAMPLE_ROWS = 5000
_MOST_LEVELS = 30
_WHERE = "pass where={!r} (--where)"

Coded = tuple[NDArray[Any], list[Any]]  # Each row's place among the distinct values, and those.


def review(
    frame: pd.DataFrame,
    written: pd.DataFrame,
    ids: dict[str, Coded],
    cells: dict[str, Cells],
    request: Request,
) -> None:
    """Add notes about a table of observations, which was `written` so. `cells` has its text."""
    if frame.empty or request.output_col is None:
        return

    def note(name: str, doubt: Doubt | None) -> None:
        if doubt is not None:
            value = written[name].iloc[doubt.place]
            cell = quote(f"{value:.15g}" if isinstance(value, float) else clean(str(value)))
            place = row_name(frame.index, doubt.place)
            request.notes.append(f"{place}, column {quote(name)}: {cell} {doubt.remark}")

    for name, (codes, distinct) in ids.items():
        if set(map(type, distinct)) == {str} and (doubt := doubt_ids(distinct)):
            note(name, doubt._replace(place=int((codes == doubt.place).argmax())))
    first = cells.get(frame.columns[0])
    if first and first.name not in ids and (doubt := doubt_comments(first.texts, first.shapes)):
        note(first.name, doubt._replace(place=int((first.codes == doubt.place).argmax())))
    owners = _owners(ids, len(frame))
    # Rows of another kind explain whatever is odd about their values.
    if remark := doubt_rows(frame, owners, request):
        request.notes.append(remark)
        return
    for name in request.value_cols:
        if frame[name].dtype.kind in "if" and isinstance(frame[name].dtype, np.dtype):
            note(name, _doubt_values(frame, written[name], owners, request))


def doubt_rows(
    frame: pd.DataFrame, owners: NDArray[Any], request: Request, cure: str = _WHERE
) -> str | None:
    """Rows of several kinds, as the other columns show. `cure` says how to keep one kind."""
    return _flagged(frame, request, cure) or _told_apart(frame, owners, request, cure)


def doubt_forms(values: NDArray[Any], written: pd.Series) -> Doubt | None:
    """Outputs in one form, such as m:ss, that lie far from those in another."""
    gap = magnitude_gap(values, _OUTPUT_GAP)
    if gap is None or not _forms_differ(values, written, gap):
        return None
    return doubt_magnitudes(values, gap, forms_differ=True)


def _forms_differ(values: NDArray[Any], written: pd.Series, gap: tuple[float, float]) -> bool:
    return len({str(written.iloc[(values == edge).argmax()]).count(":") for edge in gap}) > 1


def _doubt_values(
    frame: pd.DataFrame, written: pd.Series, owners: NDArray[Any], request: Request
) -> Doubt | None:
    values, is_output = frame[written.name].to_numpy(), written.name == request.output_col
    if is_output:
        inputs = frame[request.input_cols[0]].to_numpy() if request.input_cols else values
        doubt = doubt_outputs(values, inputs)
    else:
        doubt = doubt_inputs(values)
    if doubt or not (gap := magnitude_gap(values, _OUTPUT_GAP if is_output else _INPUT_GAP)):
        return doubt
    if _forms_differ(values, written, gap):
        return doubt_magnitudes(values, gap, forms_differ=True)
    small, large = (np.unique(owners[side]) for side in (values <= gap[0], values >= gap[1]))
    n_both = len(np.intersect1d(small, large))
    n_all = len(small) + len(large) - n_both
    # A few individuals may differ in size, and a visit that most of them share is by design.
    if (n_both == 0 and n_all < 5) or (not is_output and n_both > max(n_all / 2, 1)):
        return None
    return doubt_magnitudes(values, gap, forms_differ=False)


def _owners(ids: dict[str, Coded], n_rows: int) -> NDArray[Any]:
    if not ids:
        return np.zeros(n_rows, np.int64)
    owners, *others = (codes for codes, _ in ids.values())
    for codes in others:
        owners = pd.factorize(owners.astype(np.int64) * (n_rows + 1) + codes)[0]
    return owners


def _flagged(frame: pd.DataFrame, request: Request, cure: str) -> str | None:
    assert request.output_col is not None
    # A dose's amount says less about its row than the flags do.
    for name in sorted(frame.columns, key=lambda name: fold(name) == "amt"):
        if request.has_role(name) or not is_flag(name):
            continue
        kind, outputs = fold(name), frame[request.output_col]
        flags = frame[name][outputs.notna().to_numpy()]
        levels = flags.dropna().unique()[:1000].tolist()
        marks = [level for level in levels if _is_mark(level, kind)]
        marked = frame[name].isin(marks) & (outputs == 0 if kind == "amt" else outputs.notna())
        if 0 < marked.sum() < len(flags):
            clear = next((str(level) for level in levels if level not in marks), "")
            condition = f"{name}={clear.removesuffix('.0')}"
            return (
                f"column {quote(name)} marks {marked.sum():,} of the rows, first "
                f"{row_name(frame.index, int(marked.argmax()))}; if they are not observations, "
                + cure.format(condition)
            )
    return None


def _is_mark(level: Any, kind: str) -> bool:
    text = fold(str(level))
    if kind == "c":
        return text in ("c", "#")
    return not is_missing(text) and text not in ("0", "0.0", "no", "n", "false", "f")


def _told_apart(
    frame: pd.DataFrame, owners: NDArray[Any], request: Request, cure: str
) -> str | None:
    """Rows with one ID and input, which differ in a column of a few levels."""
    others = [name for name in frame.columns if not request.has_role(name)]
    if not others or not request.input_cols:
        return None
    n_sampled = max((int(owners.max()) + 1) * _SAMPLE_ROWS // len(frame), 1)
    rows = np.flatnonzero(owners < n_sampled)[: 20 * _SAMPLE_ROWS]
    sample = frame.iloc[rows].reset_index(drop=True)
    keys = [pd.Series(owners[rows]), *(sample[name] for name in request.input_cols)]
    observed = (sample[request.output_col].notna() & keys[1].notna()).to_numpy()
    points = pd.concat(keys, axis=1, ignore_index=True)[observed]
    try:
        n_repeats = points.duplicated().sum()
    except TypeError:  # The inputs are lists, which the model will refuse.
        return None
    if n_repeats < max(len(points) / 20, 1):
        return None
    for name in others:
        try:
            codes, levels = pd.factorize(sample[name][observed], use_na_sentinel=False)
        except TypeError:  # Lists, in a Parquet file.
            continue
        few = len(levels) <= min(_MOST_LEVELS, max(len(points) / 2, 2))
        if few and points.assign(level=codes).duplicated().sum() <= n_repeats / 2:
            first = int(rows[observed][points.duplicated().argmax()])
            return (
                f"rows with the same ID and input, first on {row_name(frame.index, first)}, "
                f"differ in column {quote(name)} ({listing(list(map(str, levels)), 4)}), but are "
                f"pooled; to keep one kind, {cure.format(f'{name}={levels[0]}')}, or "
                "add the column to id_col (--id-col)"
            )
    return None
