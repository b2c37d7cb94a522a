"""A program written against a release keeps working. Each JSON file here lists one release, and is never edited."""

import json
from pathlib import Path

import pytest
from released_interface import interface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """Why some call that fits the signature `old` would not mean the same under `new`."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new or [])}
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            yield f"{name} is gone"
        elif kind in POSITIONAL and places[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and places[name][2] != default:
            yield f"the default of {name} has changed"
    for name, (_, kind, default) in places.items():
        if default is None and not kind.startswith("VAR") and name not in [each[0] for each in old]:
            yield f"{name} is new, and has no default"


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
def test_every_released_name_and_signature_still_holds():
    today = interface()
    assert RELEASES
    for path in RELEASES:
        released = json.loads(path.read_text(encoding="utf-8"))
        assert not released.keys() - today.keys()
        assert not [f"{name}: {why}" for name, old in released.items() if old for why in breaks(old, today[name])]


@pytest.mark.parametrize(
    "new",
    [
        [["a", "POSITIONAL_OR_KEYWORD", None]],
        [["a", "KEYWORD_ONLY", None], ["b", "KEYWORD_ONLY", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "2"]],
        [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"], ["c", "KEYWORD_ONLY", None]],
    ],
)
def test_each_kind_of_break_is_noticed(new):
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert len(list(breaks(old, new))) == 1
    assert not list(breaks(old, [*old, ["c", "KEYWORD_ONLY", "0"]]))
