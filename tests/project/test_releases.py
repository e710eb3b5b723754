"""A program written against a release keeps working. `releases/` is never edited."""

import json
from pathlib import Path

import interface
import pytest

RELEASES = sorted(path for path in (Path(__file__).parents[1] / "releases").iterdir())


def accepts_every_call(old, new):
    """Each old parameter keeps its name, default and position, and new ones are optional."""
    by_name = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name or default not in (None, by_name[name][1]):
            return False
        if kind == "VAR_KEYWORD":  # It always comes last, after any new keywords.
            place = -1
        if kind != "KEYWORD_ONLY" and new[place][:2] != [name, kind]:
            return False
    added = by_name.keys() - {name for name, _, _ in old}
    return all(by_name[name][1] is not None or "VAR" in by_name[name][0] for name in added)


def accepts_every_use(old, new):
    (count, choices, required), (new_count, new_choices, now_required) = old, new
    keeps_choices = new_choices is None or (choices and set(choices) <= set(new_choices))
    return new_count == count and keeps_choices and now_required <= required


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_signatures_and_flags_stay(release):
    released = json.loads((release / "interface.json").read_text())
    names, flags = interface.names(), interface.flags()
    assert released.keys() - names.keys() - flags.keys() == set()
    broken = [
        name
        for name, old in released.items()
        if old is not None
        and not (
            accepts_every_use(old, flags[name])
            if name in flags
            else accepts_every_call(old, names[name])
        )
    ]
    assert broken == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, c=2, *, d=3: None, True),
        (lambda a, b=2: None, False),
        (lambda a, c=1, b=1: None, False),
        (lambda a, *, b=1: None, False),
        (lambda a, b=1, *, c: None, False),
        (lambda a: None, False),
    ],
)
def test_the_check_of_signatures_sees_a_break(new, accepted):
    old = interface.signature(lambda a, b=1: None)
    assert accepts_every_call(old, interface.signature(new)) == accepted


def test_a_new_keyword_may_come_before_the_other_keywords():
    old = interface.signature(lambda a, **rest: None)
    assert accepts_every_call(old, interface.signature(lambda a, *, b=1, **rest: None))
    assert not accepts_every_call(old, interface.signature(lambda a, *, rest=1: None))
