"""Another code's variables as knobs: what each one changes, and whether it does so linearly."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError
from ..model.elements import Cavity, Element, Solenoid
from ..model.elements.base import MOTIONS
from ..model.knobs import Girder, Knob, checked_knobs
from ..model.numbers import settings_of
from ..model.setup import Setup
from .errors_as_settings import is_error
from .twiss.reversal import REVERSED

# By a row's index and a column: as in ``Design.errors``, or KSI, TILT, VOLTAGE or any other
State = dict[tuple[int, str], float]

_STEPS = (0.37, -0.81)  # wide and uneven, so that no power of a variable looks straight
_ROUNDING = 1e-11  # relative
_SECOND_ORDER = 1e-14  # relative: what a tiny turn leaves in the other motions


def parted(knobs: Any) -> tuple[list[str], tuple[Knob | Girder, ...]]:
    """The names of variables, and the knobs that the user has made."""
    given = list(knobs) if isinstance(knobs, list | tuple | set) else [knobs]
    names = [name for name in given if isinstance(name, str)]
    return [*dict.fromkeys(names)], checked_knobs([k for k in given if not isinstance(k, str)])


def slopes_of(
    values: Mapping[str, float],
    state_at: Callable[[Mapping[str, float]], State],
    names: list[str],
    hint: str,
) -> dict[str, State]:
    """For each variable. ``state_at`` takes new values for some, and puts them back afterwards.

    ``names`` are the rows', and ``hint`` says why a variable may change nothing.
    """
    if not values:
        return {}
    now = state_at({})

    def moved(steps: Mapping[str, float]) -> State:
        try:
            return state_at({name: values[name] + step for name, step in steps.items()})
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{' and '.join(steps)} does not act linearly: {error}") from None

    def require_linear(steps: Mapping[str, float], fault: str) -> None:
        there = moved(steps)
        for key in sorted(there.keys() | now.keys() | {k for name in steps for k in slopes[name]}):
            terms = [now.get(key, 0.0), *(slopes[n].get(key, 0.0) * h for n, h in steps.items())]
            slack = _ROUNDING * sum(map(abs, terms))
            if not abs(there.get(key, 0.0) - math.fsum(terms)) <= slack:
                raise InputError(
                    f"{fault} on {key[1]} of {names[key[0]]}, so it cannot be a knob. Set it in "
                    "the lattice, or make a Knob with the weights that you need"
                )

    sizes = {name: max(abs(value), 1.0) for name, value in values.items()}
    slopes: dict[str, State] = {}
    for name, size in sizes.items():
        step = _STEPS[0] * size
        there = moved({name: step})
        changes = {key: there.get(key, 0.0) - now.get(key, 0.0) for key in there | now}
        slopes[name] = {key: change / step for key, change in changes.items() if change}
        require_linear({name: _STEPS[1] * size}, f"the variable {name} does not act linearly")
        if not slopes[name]:
            raise InputError(f"the variable {name} changes nothing in this ring. {hint}")
    if len(sizes) > 1:
        together = {name: size / math.sqrt(n + 2) for n, (name, size) in enumerate(sizes.items())}
        require_linear(together, f"a product of some of {', '.join(sizes)} does not act linearly")
    return slopes


def weights_of(
    setup: Setup,
    element: Element,
    slopes: Mapping[str, float],
    pivot: dict[str, float],
    changes_by: Callable[[Mapping[str, float]], tuple[dict[str, float], list[str]]],
) -> tuple[dict[str, float], list[str]]:
    """On one element's settings, and the columns that none of those holds.

    ``changes_by`` gives what errors add to its settings, and ``pivot`` is where they turn it.
    """
    errors = {column: slope for column, slope in slopes.items() if is_error(column)}
    step = 2.0 ** -(60 + math.frexp(max(map(abs, errors.values()), default=1.0))[1])
    changes, left = changes_by(pivot | {column: slope * step for column, slope in errors.items()})
    least = _SECOND_ORDER * max(map(abs, changes.values()), default=0.0)
    weights = {n: k / step for n, k in changes.items() if n not in MOTIONS or abs(k) > least}
    sign = -1.0 if REVERSED in setup.notes else 1.0
    for column in slopes.keys() - errors.keys():
        if column == "KSI" and isinstance(element, Solenoid):
            weights["angle"] = -sign * (1 + setup.particle.G) * slopes[column]
        elif column == "TILT" and hasattr(element, "tilt") and not hasattr(element, "angle"):
            weights["tilt"] = sign * slopes[column]
        elif column == "VOLTAGE" and isinstance(element, Cavity):
            weights["voltage"] = slopes[column]
        else:
            left.append(column)
    if weights.keys() - settings_of(type(element)).keys():
        left = list(slopes)
    return {f"{element.name}.{name}": weight for name, weight in weights.items()}, left
