"""What to say of IDs that match nobody."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from .._errors import warn
from .._io.doubts import likeness
from .._io.text import spelling
from .ids import Ids, Values, objects, show

_MOST_NAMED = 5
_NEIGHBOURS = 100
_EXPECTED = ContextVar("expected", default=False)


@contextmanager
def expecting_unmatched() -> Iterator[None]:
    """For a caller that asks on purpose about individuals of whom nothing is known."""
    token = _EXPECTED.set(True)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


def warn_of_unmatched(missed: Values, known: Sequence[Ids], forgotten: bool = False) -> None:
    """One warning for the IDs in `at` that are in none of `known`, if there are any.
    `forgotten` says that the model has lost its training IDs, so these may be among them."""
    if not len(missed) or _EXPECTED.get():
        return
    named = [show(item) + suggest(item, known) for item in objects(missed[:_MOST_NAMED])]
    some = "an ID in `at` has" if len(missed) == 1 else f"{len(missed):,} IDs in `at` have"
    warn(
        f"{some} no rows in `given` or in the model's data, so the forecast is the population's: "
        + ", ".join(named + ["..."] * (len(missed) > _MOST_NAMED))
        + "; the model was saved with include_data=False, so even those it was trained on need "
        "their rows in `given`" * forgotten
    )


def suggest(item: Any, known: Sequence[Ids]) -> str:
    """The known IDs that are most like this one, in brackets."""
    near = ", ".join(map(show, _nearest(item, known)))
    return f" (nearest known: {near})" if near else ""


def _nearest(item: Any, known: Sequence[Ids]) -> list[Any]:
    forms = {item, item.lower(), item.title(), item.upper()} if isinstance(item, str) else {item}
    near = (other for ids in known for form in sorted(forms) for other in _around(form, ids))
    candidates = {_compared(other): other for other in dict.fromkeys(near)}
    close = difflib.get_close_matches(_compared(item), candidates, n=2)
    # Failing that, any two show how the known ones are written.
    return [candidates[key] for key in close or list(candidates)[:2]]


def _compared(item: Any) -> str:
    return likeness(spelling(item, loose=True))[:100]


def _around(item: Any, ids: Ids) -> Values:
    """Among many IDs, only those that sort near this one are worth the time."""
    place = 0
    if ids.comparable and len(ids) > 2 * _NEIGHBOURS and not isinstance(item, tuple):
        with suppress(TypeError, ValueError):
            place = int(ids.values.searchsorted(item))
    start = max(min(place - _NEIGHBOURS, len(ids) - 2 * _NEIGHBOURS), 0)
    return objects(ids.values[start : start + 2 * _NEIGHBOURS])
