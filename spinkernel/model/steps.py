"""How small a change of a setting is: a ring answers it linearly, and far above the rounding."""

from collections.abc import Mapping

from .description import Description, units_and_rules

_BY_UNIT = {"1/m": 1e-5, "1/m²": 1e-2, "1/m³": 1.0, "V": 1.0, "e·cm": 1e-21, "MeV/c": 1e-3}
_USUAL = 1e-6


def slight_change(
    setup: Description, name: str, by_unit: Mapping[str, float] = _BY_UNIT, usual: float = _USUAL
) -> float:
    """For a knob, the change at which the first of its settings has changed slightly."""
    weights = setup._wiring.drives.get(name) if setup.knobs else None
    if weights is None:
        return by_unit.get(units_and_rules(setup, [name])[name][0], usual)
    name_of = setup._addresses.name_of
    steps = (
        slight_change(setup, name_of(at), by_unit, usual) / abs(w) for at, w in weights.items() if w
    )
    return min(steps, default=usual)
