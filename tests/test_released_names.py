"""What a release exported keeps working: later changes may only add."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted((Path(__file__).parent / "data" / "released").glob("*.json"))
# The new default is the old one for all data that a release could make.
HARMLESS = {" exports fit_coherence_time: shape has another default"}


def broken_calls(old, new):
    """How a call that fitted the old parameters could fail with the new ones."""
    places = {parameter["name"]: place for place, parameter in enumerate(new)}
    for place, was in enumerate(old):
        name = was["name"]
        if was["kind"].startswith("VAR"):
            if was["kind"] not in (parameter["kind"] for parameter in new):
                yield f"*{name} is gone"
        elif name not in places:
            yield f"{name} is gone"
        else:
            now = new[places[name]]
            if was["kind"] != "KEYWORD_ONLY" and (places[name], now["kind"]) != (
                place,
                was["kind"],
            ):
                yield f"{name} has moved"
            if "default" in was and now.get("default") != was["default"]:
                yield f"{name} has another default"
    for now in new:
        is_optional = "default" in now or now["kind"].startswith("VAR")
        if not is_optional and now["name"] not in (was["name"] for was in old):
            yield f"{now['name']} is new and required"


def losses(old, new, where=""):
    if isinstance(old, list):
        yield from (f"{where}: {loss}" for loss in broken_calls(old, new or []))
    elif isinstance(old, dict):
        for key, value in old.items():
            if key in new:
                yield from losses(value, new[key], f"{where} {key}")
            else:
                yield f"{where} {key} is gone"
        for key in new.keys() - old.keys():
            if isinstance(new[key], dict) and new[key].get("required") is True:
                yield f"{where} {key} is new and required"
    elif old != new and not (where.endswith("required") and old):
        yield f"{where} was {old} and is {new}"


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_was_released_is_lost(path):
    assert set(losses(json.loads(path.read_text()), surface())) <= HARMLESS


def test_a_loss_is_noticed_and_an_addition_is_not():
    a, b = ({"name": name, "kind": "POSITIONAL_OR_KEYWORD", "default": "0"} for name in "ab")
    assert not list(losses({"f": [a]}, {"f": [a, b], "g": []}))
    assert list(losses({"f": [a], "g": []}, {"f": [b, a]})) == [" f: a has moved", " g is gone"]
    assert list(losses([a], [a | {"default": "1"}])) == [": a has another default"]
    assert list(losses([], [{"name": "c", "kind": "KEYWORD_ONLY"}])) == [": c is new and required"]
