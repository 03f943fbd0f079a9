"""What we do with numba's private parts, each with the public way for a numba that lacks them.

The public ways give the same results. They compile more slowly, and trust a damaged cache.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable, type_callable

Typer = Callable[[tuple[Any, ...]], Any]  # the result's type for the arguments' types, or None


def _link(function: Callable[..., Any], *, forceinline: bool) -> None:
    register_jitable(forceinline=forceinline, error_model="numpy")(function)


def _cached(jit: Callable[..., Any]) -> Any:
    return jit(cache=True)


def _declare(function: Callable[..., Any], arity: int, typer: Typer) -> None:
    # numba reads the number of arguments from the signature.
    by_arity = (
        lambda a: typer((a,)),
        lambda a, b: typer((a, b)),
        lambda a, b, c: typer((a, b, c)),
    )
    type_callable(function)(lambda _: by_arity[arity - 1])


try:
    from .linking import declare, link
except (ImportError, AttributeError):
    declare, link = _declare, _link

try:
    from .cache import cached
except (ImportError, AttributeError):
    cached = _cached

__all__ = ["cached", "declare", "link"]
