"""NumPy's choices, but quick for single numbers, where a call of NumPy costs twenty sums."""

import math
from typing import Any

import numpy as np

_ARRAY = np.ndarray


def as_numpy(value: Any) -> Any:
    """Python's numbers as NumPy's float, which divides by zero as an array does."""
    return np.float64(value) if type(value) is float or type(value) is int else value


def where(test: Any, chosen: Any, otherwise: Any) -> Any:
    """``np.where`` for floats, whose result is only broadcast against an array of tests."""
    if type(test) is _ARRAY:
        return np.where(test, chosen, otherwise)
    return as_numpy(chosen if test else otherwise)


def minimum(a: Any, b: Any) -> Any:
    """``np.minimum``: NaN if either is."""
    if type(a) is _ARRAY or type(b) is _ARRAY:
        return np.minimum(a, b)
    return as_numpy(a if a <= b or a != a else b)


def maximum(a: Any, b: Any) -> Any:
    """``np.maximum``: NaN if either is."""
    if type(a) is _ARRAY or type(b) is _ARRAY:
        return np.maximum(a, b)
    return as_numpy(a if a >= b or a != a else b)


def copysign(size: Any, sign: Any) -> Any:
    """``np.copysign``."""
    if type(size) is _ARRAY or type(sign) is _ARRAY:
        return np.copysign(size, sign)
    return np.float64(math.copysign(size, sign))


def in_quadrature(a: Any, b: Any) -> Any:
    """``np.hypot`` for errors, whose squares cannot overflow. It is several times as quick."""
    return np.sqrt(a * a + b * b)


def anywhere(test: Any) -> bool:
    """``np.any``."""
    return bool(np.count_nonzero(test) if type(test) is _ARRAY else test)


def everywhere(test: Any) -> bool:
    """``np.all``."""
    return bool(np.count_nonzero(test) == test.size if type(test) is _ARRAY else test)
