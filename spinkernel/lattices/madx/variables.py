"""What the variables of a MAD-X session do to a sequence in use."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import unknown
from ..variables import State, slopes_of
from .nodes import columns_of

_HINT = "An attribute follows a variable only if it is set with :=, and a CONST stays as it is"


def slopes_in(
    mad: Any, elements: Sequence[Any], variables: Sequence[str], charge: float
) -> dict[str, State]:
    """Each variable is turned, and is then given its own definition again."""
    if not variables:
        return {}
    known = list(mad.globals)
    for name in variables:
        if name.lower() not in known:
            raise unknown("variable", name, known)
    own = {name: mad.globals.cmdpar[name.lower()] for name in variables}
    deferred = {
        index: (element, found)
        for index, element in enumerate(elements)
        if (found := {key: par for key, par in element.cmdpar.items() if any(_exprs(par))})
    }
    fixed = {
        index: {key: par.value for key, par in element.cmdpar.items()}
        for index, (element, _) in deferred.items()
    }

    def value_of(par: Any, cache: dict[str, float]) -> Any:
        for expr in filter(None, _exprs(par)):
            if expr not in cache:
                cache[expr] = mad.eval(expr)
        if not isinstance(par.expr, list):
            return cache[par.expr]
        return [cache[e] if e else v for e, v in zip(par.expr, par.value, strict=True)]

    def state_at(values: Mapping[str, float]) -> State:
        free = [name for name in values if own[name].var_type]
        state: State = {}
        cache: dict[str, float] = {}
        try:
            for name in free:
                mad.input(f"{name} = {values[name]!r};")
            for index, (element, found) in deferred.items():
                now = fixed[index] | {key: value_of(par, cache) for key, par in found.items()}
                columns = columns_of(element.base_name, now, charge)
                state |= {(index, column): value for column, value in columns.items() if value}
        finally:
            for name in free:
                par = own[name]
                mad.input(f"{name} := {par.expr};" if par.expr else f"{name} = {par.value!r};")
        return state

    names = [element.name.upper() for element in elements]
    return slopes_of({name: par.value for name, par in own.items()}, state_at, names, _HINT)


def _exprs(par: Any) -> list[Any]:
    return par.expr if isinstance(par.expr, list) else [par.expr]
