"""What a release offered keeps working: the surface may grow, and nothing else."""

import json
from pathlib import Path

import pytest

from support import surface

RELEASED = json.loads((Path(__file__).parent / "fixtures/surface.json").read_text())


def accepts_the_same_calls(released, now):
    """New parameters are optional and move no old one. An old one may gain a default."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(released):
        if name not in by_name:
            return False
        new_place, new_kind, new_default = by_name.pop(name)
        has_moved = kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind)
        if has_moved or default not in (None, new_default):
            return False
    return all(default or kind.startswith("VAR_") for _, kind, default in by_name.values())


def still_offers(released, now):
    if isinstance(released, dict):
        return (
            now["takes_value"] == released["takes_value"]
            and now["repeats"] >= released["repeats"]
            and set(now["choices"]) >= set(released["choices"])
        )
    if None in (released, now):
        return released == now
    return accepts_the_same_calls(released, now)


def test_every_released_name_and_flag_is_still_offered():
    now = {**surface.names(), **surface.flags()}
    assert sorted(RELEASED.keys() - now.keys()) == []
    assert [name for name in RELEASED if not still_offers(RELEASED[name], now[name])] == []


@pytest.mark.parametrize(
    ("changed", "is_kept"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, True),
        (lambda a=0, b=1, *, d=3: 0, True),
        (lambda a, c=2, b=1, *, d=3: 0, False),
        (lambda a, b=2, *, d=3: 0, False),
        (lambda a, *, b=1, d=3: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, d=3, e: 0, False),
    ],
)
def test_a_break_is_told_from_an_addition(changed, is_kept):
    released = surface.parameters(lambda a, b=1, *, d=3: 0)
    assert still_offers(released, surface.parameters(changed)) == is_kept
