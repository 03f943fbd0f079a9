"""Knobs and girders as a study or a command line writes them."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..model.description import units_and_rules
from ..model.knobs import Knob, checked_knobs
from ..model.setup import Setup
from .study_values import flattened, quantity


def with_knobs(setup: Setup, tables: Any) -> Setup:
    """With these knobs beside the ring's own, of which one of the same name gives way.

    A weight may be text with the unit of the setting that it drives, such as ``"2mrad"``.
    """
    if not isinstance(tables, list):
        raise InputError(f"knobs must be a list of tables, each below [[setup.knobs]]: {tables!r}")
    weights = [_weights_in(table) for table in tables]
    # A knob may drive a later one, so the units are known only once the ring has them all.
    plain = (
        table | {"weights": dict.fromkeys(written, 1.0)} if written else table
        for table, written in zip(tables, weights, strict=True)
    )
    new = checked_knobs(plain)
    kept = [knob for knob in setup.knobs if all(knob.name != other.name for other in new)]
    draft = setup.replace(knobs=[*kept, *new])
    weighted = (
        Knob(knob.name, _numbers(draft, knob.name, written), knob.unit)
        if isinstance(knob, Knob)
        else knob
        for knob, written in zip(new, weights, strict=True)
    )
    return setup.replace(knobs=[*kept, *weighted])


def _weights_in(table: Any) -> dict[str, Any]:
    given = table.get("weights") if isinstance(table, Mapping) else None
    return dict(flattened(given)) if isinstance(given, dict) else {}


def _numbers(setup: Setup, knob: str, written: Mapping[str, Any]) -> dict[str, float]:
    def unit(name: str) -> str:
        is_bare = not isinstance(written[name], str)  # so its pattern may span several units
        return "1" if is_bare else units_and_rules(setup, [name])[name][0]

    return {n: quantity(v, unit(n), f"the weight of {n} in {knob}") for n, v in written.items()}
