"""What the package raises and warns."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """A setting, an argument or a file is not usable. The message says which, and why.

    Examples
    --------
    >>> import spinkernel as sk
    >>> try:
    ...     sk.cosy(momentum=-1)
    ... except sk.InputError as error:
    ...     print(error)
    momentum must be a finite number above 0, not -1.0
    """


class AccuracyError(InputError):
    """The request is well formed, but its answer cannot be computed to the stated accuracy.

    Examples
    --------
    >>> import spinkernel as sk
    >>> try:
    ...     sk.track(sk.cosy(), 1e15)
    ... except sk.AccuracyError as error:
    ...     print(error)
    turns must be at most 1e+13, ...
    """


class ResultWarning(UserWarning):
    """Part of a result is not to be trusted.

    Examples
    --------
    To stop at such a result, turn the warning into an error:

    >>> import warnings, spinkernel as sk
    >>> warnings.simplefilter("error", sk.ResultWarning)
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one suggested."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else "."
    options = list(by_lower_case.values())
    allowed = ", ".join(options[:24]) + (", …" if len(options) > 24 else "")
    return InputError(f"unknown {kind} {name!r}{hint} Allowed: {allowed}")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """``name`` if it is among ``known``."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise unknown(kind, name, options)
    return name


def warn(message: str) -> None:
    """Issue a ``ResultWarning`` that points at the user's line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)
