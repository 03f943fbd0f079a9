"""What another code hands over: the table of its ring without errors, and the errors."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import InputError, one_of
from ..kernels.arrays import Floats
from .twiss.rows import INDEX, listed
from .twiss.tfs_format import TfsTable

LARGEST_FIELD_ERROR = 0.1  # more than this is another design


@dataclass(frozen=True)
class Reference:
    """What the other code finds with the errors on, at the start and behind each row."""

    code: str
    orbit: Floats | None = None  # x, px, y, py; None if it finds none
    tunes: tuple[float, float] = (0.0, 0.0)
    rays: Callable[[], Floats] = field(
        default=lambda: np.empty(0)
    )  # (places, 4, 4): four paths near the orbit
    delta: float = 0.0  # how far a cavity has put the orbit off the momentum of the design


@dataclass(frozen=True)
class Design:
    """``errors`` has, for each row, any of ESAVE's columns, ANCHOR, FIELD_ERROR, HKICK, VKICK.

    It may also have our own motions. ``slopes`` say what each variable does to a row's column.
    """

    table: TfsTable
    errors: list[dict[str, float]]
    notes: list[str]
    slopes: Mapping[str, Mapping[tuple[int, str], float]]
    reference: Reference
    eta: float = 0.0  # the EDM, if the lattice has one


def table_of(
    source: str, headers: Mapping[str, Any], columns: Mapping[str, Iterable[Any]]
) -> TfsTable:
    """As if it had been written with every digit."""
    cells = {name: tuple(map(str, column)) for name, column in columns.items()}
    cells[INDEX] = tuple(map(str, range(len(cells["NAME"]))))
    return TfsTable(source, {key: str(value) for key, value in headers.items()}, cells, [])


def imported(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {purpose} needs {module.partition('.')[0]} ({error}): "
            f'run pip install ".[{extra}]" in a clone of spinkernel'
        ) from None


def chosen(sequence: str | None, names: list[str], source: str) -> str:
    if not names:
        raise InputError(
            f"{source} has no sequence. A MAD-X LINE must be in USE, or be named as sequence"
        )
    if sequence is None and len(names) > 1:
        raise InputError(f"{source} has several sequences: name one of {listed(names)} as sequence")
    return names[0] if sequence is None else one_of("sequence", sequence, names)
