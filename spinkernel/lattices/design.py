"""What another code hands over: the table of its ring without errors, and the errors."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from ..errors import InputError, one_of
from .twiss.rows import listed
from .twiss.tfs_format import TfsTable

INDEX = "INDEX"  # a column that finds a row's errors after rows were joined or turned round
LARGEST_FIELD_ERROR = 0.1  # more than this is another design


@dataclass(frozen=True)
class Design:
    """``errors`` has, for each row, any of ESAVE's columns, ANCHOR, FIELD_ERROR, HKICK, VKICK.

    It may also have our own motions. ``slopes`` say what each variable does to a row's column.
    """

    table: TfsTable
    errors: list[dict[str, float]]
    notes: list[str]
    slopes: Mapping[str, Mapping[tuple[int, str], float]]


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
