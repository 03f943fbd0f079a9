"""``help()`` on any export, or on a public method of one, is enough to use it."""

import inspect
import re

import pytest
from numpydoc.docscrape import NumpyDocString

import spinkernel as sk

LONGEST_ANNOTATION = 60


def methods(kind):
    for name, member in inspect.getmembers(kind, inspect.isroutine):
        if not name.startswith("_") and getattr(member, "__module__", "").startswith("spinkernel"):
            yield name, member


def public():
    for name in sorted(sk.__all__):
        export = getattr(sk, name)
        yield name, export
        if inspect.isclass(export):
            yield from ((f"{name}.{method}", member) for method, member in methods(export))


def signature(thing):
    try:
        return inspect.signature(thing)
    except ValueError:  # an exception's
        return inspect.Signature()


def faults(thing, *, needs_example):
    """What keeps ``help(thing)`` from being enough."""
    doc, call = NumpyDocString(inspect.getdoc(thing) or ""), signature(thing)
    parameters = {name: p for name, p in call.parameters.items() if name != "self"}
    for annotation in (call.return_annotation, *(p.annotation for p in parameters.values())):
        shown = "" if annotation is call.empty else inspect.formatannotation(annotation)
        if len(shown) > LONGEST_ANNOTATION or re.search(r"\b(spinkernel|collections)\.", shown):
            yield f"the signature shows {shown[:80]}: use `from __future__ import annotations`"
    if not any(doc["Summary"]):
        yield "there is no summary"
    described = {
        name.strip(" *\\")
        for entry in doc["Parameters"] + doc["Other Parameters"]
        if any(entry.desc)
        for name in entry.name.split(",")
    }
    yield from (f"{name} is not described" for name in parameters if name not in described)
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        yield from (f"{name} is no parameter" for name in sorted(described - set(parameters)))
    returns = inspect.isroutine(thing) and call.return_annotation not in (None, "None")
    if returns and not any(entry.desc for entry in doc["Returns"]):
        yield "what it returns is not described"
    if needs_example and not any(line.startswith(">>>") for line in doc["Examples"]):
        yield "there is no example"


@pytest.mark.parametrize(("name", "thing"), [pytest.param(*pair, id=pair[0]) for pair in public()])
def test_help_is_enough(name, thing):
    assert list(faults(thing, needs_example="." not in name)) == []


def test_each_fault_is_noticed():
    def careless(setup: sk.Setup, turns: int) -> float:
        """Count.

        Parameters
        ----------
        setup : Setup
            The ring.
        laps : int
            How many.
        """

    long_signature, *others = faults(careless, needs_example=True)
    assert "spinkernel.model" in long_signature
    assert others == [
        "turns is not described",
        "laps is no parameter",
        "what it returns is not described",
        "there is no example",
    ]
