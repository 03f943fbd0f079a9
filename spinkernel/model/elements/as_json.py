"""An element as JSON, and back."""

import dataclasses
from typing import Any, NamedTuple

from ...errors import InputError, one_of
from ..numbers import json_fields, optional_defaults
from .base import Changes, Element


class _JsonForm(NamedTuple):
    """An element's JSON with gaps for some settings, for a loop that changes the same ones."""

    names: set[str]
    text: str  # for the % operator
    left_out: set[Any]  # values that may be defaults, which are not stored


def element_to_json(element: Element) -> str:
    """The text is kept, since every result stores its whole ring."""
    memo = element._memo
    if memo.json is None:
        filled = memo.origin and _json_with(*memo.origin)
        memo.json = filled or _joined(element, json_fields(type(element), vars(element)))
    return memo.json


def _joined(element: Element, fields: dict[str, str]) -> str:
    return f'{{"kind": "{type(element).__name__}"{"".join(fields.values())}}}'


def _json_with(origin: Element, changes: Changes) -> str | None:
    """Of a copy of ``origin``; None unless its changes are floats that are all stored."""
    form = origin._memo.json_form
    if form is None or changes.keys() != form.names:
        kind: Any = type(origin)
        own, defaults = json_fields(kind, vars(origin)), optional_defaults(kind)
        fields = {name: text.replace("%", "%%") for name, text in own.items()}
        fields |= {name: f', "{name}": %({name})r' for name in changes}
        left_out = {defaults[name] for name in changes if name in defaults}
        form = origin._memo.json_form = _JsonForm(set(changes), _joined(origin, fields), left_out)
    for value in changes.values():
        if type(value) is not float or value in form.left_out:
            return None
    return form.text % changes


def element_from_dict(stored: dict[str, Any]) -> Element:
    """The element whose JSON, once parsed, is ``stored``."""
    parameters = dict(stored)
    kind = Element._kinds[one_of("kind of element", parameters.pop("kind", None), Element._kinds)]
    known = [declared.name for declared in dataclasses.fields(kind)]
    for name in parameters:
        one_of(f"parameter of {kind.__name__}", name, known)
    try:
        return kind(**parameters)
    except TypeError as error:
        raise InputError(f"incomplete element {stored}: {error}") from None
