"""Applying a table of measured misalignments to a ring."""

import os
import re
from collections import defaultdict

from ..errors import InputError, unknown
from ..model.caveats import WITHOUT_ORBIT, caveats
from ..model.drivers import Driver, WienFilter
from ..model.elements import Dipole, ElectricBend, Element, FieldRegion, Monitor, Solenoid
from ..model.elements.base import MOTIONS, Magnet
from ..model.elements.on_orbit import OrbitDipole
from ..model.numbers import settings_of
from ..model.setup import Setup, checked_setup
from ..tables.reading import Column, Table, read_table

_NAME = Column("element", None, ("name", "magnet", "element name", "label"))
_ERRORS = (
    Column("dx", "m", ("x offset", "offset x", "delta x"), required=False),
    Column("dy", "m", ("y offset", "offset y", "delta y"), required=False),
    Column("ds", "m", ("dz", "s offset", "z offset", "offset s", "offset z"), required=False),
    Column("roll", "rad", ("dpsi", "dψ", "droll"), required=False),
    Column("pitch", "rad", ("dpitch",), required=False),
    Column("dphi", "rad", required=False),  # MAD-X's, which is minus the pitch
    Column("yaw", "rad", ("dtheta", "dyaw"), required=False),
    Column("field_error", "1", ("dB/B",), required=False),
)
_REMARKS = re.compile(r"(remark|comment|note|description)s?|date|type|keyword", re.IGNORECASE)
_SHIFTS = ("dx", "dy", "ds")


def _idle_errors(element: Element, is_closed: bool) -> set[str]:
    """The errors that the spin does not feel."""
    if not isinstance(element, Magnet):
        own = {"dx", "dy"} if isinstance(element, Monitor) else set()
        return {*_SHIFTS, "yaw"} if isinstance(element, WienFilter) else {*MOTIONS} - own
    if isinstance(element, Driver):
        return {*_SHIFTS, "roll"}
    if is_closed:
        return set()
    if isinstance(element, Dipole):
        has_edges = isinstance(element, OrbitDipole) and (
            element.fringe or element.e1 or element.e2
        )
        felt = {"dx", "dy"} if element.k1l or element.k2l else {"dy"} if has_edges else set()
        return {*_SHIFTS, "yaw"} - felt
    if isinstance(element, ElectricBend):
        shifts = {"ds"} if element.length else {*_SHIFTS}
        return shifts | ({"yaw"} if element.magnetic else {"yaw", "pitch"})
    if isinstance(element, Solenoid):
        return {*_SHIFTS, "roll"}
    if isinstance(element, FieldRegion):
        return {*_SHIFTS}
    return {"ds", "pitch", "yaw"} | ({"dx", "dy"} if hasattr(element, "kick_x") else set())


def apply_survey(
    setup: Setup,
    path: str | os.PathLike[str],
    *,
    angle_unit: str | None = None,
    length_unit: str | None = None,
    ignore: tuple[str, ...] | list[str] = (),
) -> Setup:
    """A copy of ``setup`` with the table's misalignments added to its elements.

    The table has a column ``element`` and any of ``dx``, ``dy``, ``ds``, ``roll``, ``pitch``,
    ``yaw`` and ``field_error``. ``angle_unit`` and ``length_unit`` serve columns that name no
    unit. Any other column is refused, unless it holds remarks or its heading is in ``ignore``.
    The ``notes`` say which entries have no effect.
    """
    split = checked_setup(setup).split_arcs()
    table = read_table(path, [_NAME, *_ERRORS], {"rad": angle_unit, "m": length_unit})
    columns = _checked_columns(table, [ignore] if isinstance(ignore, str) else list(ignore))
    changes: dict[str, float] = {}
    idle = defaultdict(list)
    is_closed = setup.orbit == "closed"
    for row, element in enumerate(_elements(table, split)):
        unfelt, settings = _idle_errors(element, is_closed), settings_of(type(element))
        for column in columns:
            error, sign = ("pitch", -1) if column == "dphi" else (column, 1)
            if not (value := float(table.values[column][row])):
                continue
            if error in unfelt:
                idle[column].append(element.name)
            elif error not in settings:
                kind = type(element).__name__.removeprefix("Orbit")
                message = f"the {error} of {element.name}, a {kind}, cannot be modelled"
                raise table.error(row, column, f"{message}: set it to 0 to go on without it")
            if error in settings:
                changes[f"{element.name}.{error}"] = getattr(element, error) + sign * value
    notes = [*caveats(setup, changes), *([] if is_closed else [WITHOUT_ORBIT]), *table.remarks]
    for column, names in idle.items():
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        lead = "The survey's" if is_closed else "With the orbit fixed,"
        notes.append(f"{lead} {column} has no effect on the spin in {listed}.")
    return setup.replace(notes=list(dict.fromkeys(notes)), **changes)


def _checked_columns(table: Table, ignore: list[str]) -> list[str]:
    known = ", ".join(column.name for column in _ERRORS)
    unused = (heading for heading in table.unused if not _REMARKS.fullmatch(heading))
    if strange := [heading for heading in unused if heading not in ignore]:
        raise InputError(
            f"{table.source}: the column {', '.join(map(repr, strange))} cannot be applied. Name "
            f"it one of {known}; or remove it, or list it in ignore="
        )
    columns = [column.name for column in _ERRORS if column.name in table.values]
    if not columns:
        raise InputError(f"{table.source} has no misalignments: it needs one of {known}")
    if {"pitch", "dphi"} <= set(columns):
        raise InputError(f"{table.source}: pitch and dphi are the same rotation: keep one")
    return columns


def _elements(table: Table, setup: Setup) -> list[Element]:
    """The element of each row. Case does not count, unless it tells two elements apart."""
    by_name = {element.name: element for element in setup.elements}
    by_key = defaultdict(list)
    for name in by_name:
        by_key[name.casefold()].append(name)
    rows: dict[str, int] = {}
    for row, written in enumerate(map(str, table.values["element"])):
        fitting = [written] if written in by_name else by_key[written.casefold()]
        if len(fitting) != 1:
            raise table.error(row, "element", str(unknown("element", written, by_name)))
        if (first := rows.setdefault(fitting[0], row)) != row:
            raise table.error(row, "element", f"{written} is on line {table.lines[first]} too")
    return [by_name[name] for name in rows]
