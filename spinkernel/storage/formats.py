"""The format number that every saved result carries."""

from numbers import Integral
from pathlib import Path

from ..errors import InputError
from ..version import FORMAT, __version__


def require_known_format(path: Path, number: object) -> None:
    """Raise unless this version reads files of that format."""
    if not isinstance(number, Integral) or int(number) < 1:
        raise InputError(f"{path} is not a result that spinkernel saved: it has no format number")
    if int(number) > FORMAT:
        raise InputError(
            f"{path} has format {number}, and spinkernel {__version__} reads up to format "
            f"{FORMAT}: upgrade spinkernel"
        )
