"""Applying a table of measured misalignments to a ring."""

from __future__ import annotations

import os
import re
from collections import defaultdict

from ..collector import collecting_later
from ..errors import InputError, unknown
from ..model.caveats import WITHOUT_ORBIT, caveats
from ..model.description import beam
from ..model.drivers import Driver, WienFilter
from ..model.elements import Dipole, ElectricBend, Element, FieldRegion, Monitor, Solenoid, Steerer
from ..model.elements.base import MOTIONS, Magnet
from ..model.elements.on_orbit import OnOrbit, OrbitDipole
from ..model.elements.poles import WithPoles
from ..model.numbers import settings_of, unchecked_copy
from ..model.setup import Setup, checked_setup
from ..tables.reading import Column, Table, read_table
from .errors_as_settings import STRENGTH, changes_of
from .madx.esave import check_counted_once, read_esave
from .twiss.reading import UNSHOWN
from .twiss.reversal import REVERSED
from .twiss.rows import listed
from .twiss.tfs_format import is_surely_tfs, start_of

Entry = tuple[str, Element, dict[str, float]]  # its place in the file, and what to add to settings

_NAME = Column("element", None, ("name", "magnet", "element name", "label"))
_ERRORS = (
    Column("dx", "m", ("x offset", "offset x", "delta x"), required=False),
    Column("dy", "m", ("y offset", "offset y", "delta y"), required=False),
    Column("ds", "m", ("dz", "s offset", "z offset", "offset s", "offset z"), required=False),
    Column("roll", "rad", ("droll",), required=False),
    Column("pitch", "rad", ("dpitch",), required=False),
    Column("yaw", "rad", ("dyaw",), required=False),
    Column("field_error", "1", ("dB/B",), required=False),
    Column("dpsi", "rad", ("dψ",), required=False),
    Column("dphi", "rad", required=False),
    Column("dtheta", "rad", required=False),
)
_ABOUT_ENTRY = {"dpsi": "roll", "dphi": "pitch", "dtheta": "yaw"}  # MAD-X's, and ours
_REMARKS = re.compile(r"(remark|comment|note|description)s?|date|type|keyword", re.IGNORECASE)
_SHIFTS = ("dx", "dy", "ds")


def _idle_errors(element: Element, is_closed: bool) -> set[str]:
    """The errors that the spin does not feel."""
    if not isinstance(element, Magnet):
        own = {"dx", "dy", "roll"} if isinstance(element, Monitor) else set()
        return {*_SHIFTS, "yaw"} if isinstance(element, WienFilter) else {*MOTIONS} - own
    if isinstance(element, Driver):
        return {*_SHIFTS, "roll"}
    if is_closed:
        return set()
    poles = element._poles() if isinstance(element, WithPoles) else {}
    has_lens = bool(poles.keys() - {"kick_x", "kick_y"})
    if isinstance(element, Dipole):
        has_edges = isinstance(element, OrbitDipole) and (
            element.fringe or element.e1 or element.e2
        )
        felt = {"dx", "dy"} if has_lens else {"dy"} if has_edges else set()
        return {*_SHIFTS, "yaw"} - felt
    if isinstance(element, ElectricBend):
        shifts = {"ds"} if element.length else {*_SHIFTS}
        return shifts | ({"yaw"} if element.magnetic else {"yaw", "pitch"})
    if isinstance(element, Solenoid):
        return {"ds"} if has_lens else {*_SHIFTS} if poles else {*_SHIFTS, "roll"}
    if isinstance(element, FieldRegion):
        return {*_SHIFTS}
    is_uniform = isinstance(element, Steerer) and not has_lens
    return {"ds", "pitch", "yaw"} | ({"dx", "dy"} if is_uniform else set())


def apply_survey(
    setup: Setup,
    path: str | os.PathLike[str],
    *,
    angle_unit: str | None = None,
    length_unit: str | None = None,
    ignore: tuple[str, ...] | list[str] = (),
) -> Setup:
    """Add a table of misalignments and field errors to a ring.

    The table has a column ``element`` and any of ``dx``, ``dy``, ``ds``, ``roll``, ``pitch``,
    ``yaw`` and ``field_error``, which move a magnet about its centre. MAD-X's ``DPHI``, ``DTHETA``
    and ``DPSI`` turn it about its entry, and the shifts are then along the axes there.

    Parameters
    ----------
    setup : Setup
        The ring. Errors that it has already are added to.
    path : str or path-like
        A text table or a workbook, or a table that MAD-X's ``ESAVE`` wrote.
    angle_unit, length_unit : str, optional
        Such as ``"mrad"`` and ``"mm"``, for columns that name no unit. ``ESAVE`` writes rad and m.
    ignore : list of str, optional
        The headings of columns to leave out. Any other that cannot be applied is an error, unless
        it holds remarks.

    Returns
    -------
    Setup
        A copy with the errors as settings. Its ``notes`` say which entries have no effect.

    Examples
    --------
    >>> import pathlib, tempfile, spinkernel as sk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("element,dy [mm],roll [mrad]\\nD3,0.12,0.25\\n")
    ...     ring = apply_survey(sk.cosy(optics=True), path)
    >>> ring["D3.roll"]
    0.00025
    """
    units = {"rad": angle_unit, "m": length_unit}
    with collecting_later():
        return _surveyed(
            checked_setup(setup), path, units, [ignore] if isinstance(ignore, str) else list(ignore)
        )


def _surveyed(
    setup: Setup, path: str | os.PathLike[str], units: dict[str, str | None], ignore: list[str]
) -> Setup:
    is_closed = setup.orbit == "closed"
    read = _in_esave if is_surely_tfs(start_of(path)) else _in_table
    entries, remarks = read(setup.split_arcs(), path, units, ignore)
    changes: dict[str, float] = {}
    idle = defaultdict(list)
    for place, element, errors in entries:
        unfelt, settings = _idle_errors(element, is_closed), settings_of(type(element))
        for error, value in errors.items():
            if error in unfelt:
                idle[error].append(element.name)
            elif error not in settings:
                raise InputError(
                    f"{place}: the {error} of {_called(element)} cannot be modelled: set it to 0 "
                    "to go on without it"
                )
            if error in settings:
                changes[f"{element.name}.{error}"] = getattr(element, error) + value
    notes = [*caveats(setup, changes), *([] if is_closed else [WITHOUT_ORBIT]), *remarks]
    if read is _in_esave:  # which shows all that the TWISS table does not
        check_counted_once(setup, changes, str(path))
        notes = [note for note in notes if note != UNSHOWN]
    lead = "The survey's" if is_closed else "With the orbit fixed,"
    for error, names in idle.items():
        notes.append(f"{lead} {error} has no effect on the spin in {listed(names)}.")
    return setup.replace(notes=list(dict.fromkeys(notes)), **changes)


def _called(element: Element) -> str:
    return f"{element.name}, a {type(element).__name__.removeprefix('Orbit')},"


def _is_mirrored(setup: Setup) -> bool:
    """Whether it is the other beam of a lattice, as ``reversed`` gives it."""
    return any(isinstance(element, OnOrbit) and element.mirrored for element in setup.elements)


def _from_madx(
    setup: Setup, element: Element, errors: dict[str, float], is_mirrored: bool
) -> tuple[dict[str, float], list[str]]:
    """MAD-X's errors are those of the lattice as it was read, whichever beam ``setup`` has."""
    sense = {"clockwise": setup.clockwise != is_mirrored, "reverse": REVERSED in setup.notes}
    if not is_mirrored:
        return changes_of(element, errors, **sense)

    def mirrored(one: Element) -> Element:
        return unchecked_copy(one, one._reversed(beam(setup), 1.0))

    as_read = mirrored(element)
    changes, left = changes_of(as_read, errors, **sense)
    only_changes = mirrored(unchecked_copy(as_read, changes))
    return {name: getattr(only_changes, name, value) for name, value in changes.items()}, left


def _in_esave(
    setup: Setup, path: str | os.PathLike[str], units: dict[str, str | None], ignore: list[str]
) -> tuple[list[Entry], list[str]]:
    entries, is_mirrored = [], _is_mirrored(setup)
    reverse = (REVERSED in setup.notes) != is_mirrored
    rows = read_esave(path, setup.elements, units, ignore, reverse=reverse)
    for place, element, errors in rows:
        changes, left = _from_madx(setup, element, errors, is_mirrored)
        if not isinstance(element, Magnet):  # which has no field, here or in MAD-X
            left = [column for column in left if not STRENGTH.fullmatch(column)]
        if left:
            raise InputError(
                f"{place}: no setting of {_called(element)} holds its error {', '.join(left)}. "
                f"Read the lattice with read_lattice, or go on without it by ignore={left}"
            )
        entries.append((place, element, changes))
    return entries, []


def _in_table(
    setup: Setup, path: str | os.PathLike[str], units: dict[str, str | None], ignore: list[str]
) -> tuple[list[Entry], list[str]]:
    table = read_table(path, [_NAME, *_ERRORS], units)
    columns = {name: table.values[name].tolist() for name in _checked_columns(table, ignore)}
    at_entry = [*_ABOUT_ENTRY, *_SHIFTS] if columns.keys() & _ABOUT_ENTRY.keys() else []
    entries, is_mirrored = [], _is_mirrored(setup)
    for row, element in enumerate(_elements(table, setup)):
        errors = {name: values[row] for name, values in columns.items() if values[row]}
        if madx := {name.upper(): errors.pop(name) for name in at_entry if name in errors}:
            for name, value in _from_madx(setup, element, madx, is_mirrored)[0].items():
                errors[name] = errors.get(name, 0.0) + value
        entries.append((f"{table.source}, line {table.lines[row]}", element, errors))
    return entries, table.remarks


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
    for theirs, ours in _ABOUT_ENTRY.items():
        if {ours, theirs} <= set(columns):
            raise InputError(f"{table.source}: {ours} and {theirs} turn about one axis: keep one")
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
