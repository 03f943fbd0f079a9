"""MAD-X's tables of errors, as ESAVE and ETABLE write them."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...errors import InputError, unknown
from ...kernels.lattice import findings as found
from ...model.description import tolerant
from ...model.dynamics.one_turn import solution
from ...model.elements import Element, Steerer
from ...model.elements.on_orbit import OnOrbit
from ...model.numbers import unchecked_copy
from ...model.setup import Setup
from ...tables.headers import size_of
from ..errors_as_settings import STRENGTH
from ..motions import AT_ENTRY
from ..twiss.tfs_format import TfsTable, read_tfs_table

_UNITS = dict(zip(AT_ENTRY, ("m", "m", "m", "rad", "rad", "rad"), strict=True))
_UNITS |= {"MREX": "m", "MREY": "m"}
_SCALES = ("MSCALX", "MSCALY")
# Apertures, readings of the dispersion, and the phases of RF errors, whose frequency shows them
_HARMLESS = re.compile(r"NAME|KEYWORD|ARE[XY]|MRED[XY]|P\d+S?L|RFM_LAG")
_NO_ORBIT = 1e-8  # m or rad: so little may count twice
_ALIKE = 0.05  # the share of an orbit that two codes' maps may leave unexplained


def read_esave(
    path: str | os.PathLike[str],
    elements: Sequence[Element],
    units: Mapping[str, str | None],
    ignore: Collection[str],
    *,
    reverse: bool,
) -> list[tuple[str, Element, dict[str, float]]]:
    """For each row that has an error: its place, its element, and the errors that are not 0."""
    ignored = {name.upper() for name in ignore}
    table = read_tfs_table(path, lambda headers, names: _wanted(headers, names, ignored, str(path)))
    if not table.lines:
        raise InputError(f"{path} has no rows")
    errors: list[dict[str, float]] = [{} for _ in table.lines]
    for column in (column for column in table.columns if column != "NAME"):
        values = table.numbers(column)
        if column in _UNITS and (written := units[_UNITS[column]]) is not None:
            values = values * size_of(str(written), _UNITS[column])
        for row in np.flatnonzero(values).tolist():
            if column not in (*_UNITS, *_SCALES) and not STRENGTH.fullmatch(column):
                raise InputError(
                    f"{table.place(row)}: the column {column} cannot be applied. Remove it, or "
                    "list it in ignore="
                )
            errors[row][column] = float(values[row])
    matched = _matched(table, errors, elements[::-1] if reverse else elements)
    return [(table.place(row), element, errors[row]) for row, element in matched.items()]


def _wanted(headers: dict[str, str], names: list[str], ignored: set[str], source: str) -> list[str]:
    kind = headers.get("TYPE", "").strip('"').upper()
    if kind in ("TWISS", "SURVEY") or "BETX" in names:  # whose DX is the dispersion
        raise InputError(f"{source} is a {kind or 'TWISS'} table: write the errors with ESAVE")
    used = [name for name in names if name not in ignored and not _HARMLESS.fullmatch(name)]
    if "NAME" not in names or not any(name in _UNITS or STRENGTH.fullmatch(name) for name in used):
        raise InputError(
            f"{source} is no table of errors: it needs the column NAME, and one such as DY or K1L"
        )
    return ["NAME", *used]


def _matched(
    table: TfsTable, errors: list[dict[str, float]], elements: Sequence[Element]
) -> dict[int, Element]:
    """ESAVE does not number a repeated name, so only the order of all its rows tells them apart."""
    by_name, numbered = defaultdict(list), defaultdict(list)
    for element in elements:
        by_name[element.name.upper()].append(element)
        numbered[re.sub(r":\d+$", "", element.name.upper())].append(element)
    names = [name.upper() for name in table.texts("NAME")]
    counts, seen, matched = Counter(names), Counter[str](), {}
    for row, name in enumerate(names):
        seen[name] += 1
        if not errors[row]:
            continue
        fitting = [e for e in numbered[name] if e.name.upper() != name] or by_name[name]
        if not fitting:
            cause = unknown("element", name, [element.name for element in elements])
            raise InputError(f"{table.place(row)}: {cause}")
        if len(fitting) != counts[name]:
            raise InputError(
                f"{table.place(row)}: the ring has {name} {len(fitting)} times and the table "
                f"{counts[name]} times, so its rows cannot be placed. Write them all, with "
                "SELECT, FLAG=ERROR, FULL before ESAVE, or use read_lattice"
            )
        matched[row] = fitting[seen[name] - 1]
    return matched


def check_counted_once(setup: Setup, settings: Mapping[str, float], source: str) -> None:
    """Refuses ``settings`` that are what shaped the orbit of the lattice's own table."""
    magnets = [e for e in setup.elements if isinstance(e, OnOrbit) and e.hides is not None]
    if setup.orbit != "closed" or not any(any(e.hides[0] + e.hides[1]) for e in magnets):
        return
    tabled = setup.replace(correction=None)
    steerers = {magnet.name for magnet in magnets if isinstance(magnet, Steerer)}
    # The kicks of a correction are in no column either, so the steerers may hide more.
    if any(_explains(tabled, settings, spared) for spared in (set(), steerers)):
        raise InputError(
            f"the orbit of this lattice's table already holds the errors in {source}, which would "
            "count twice. Write the TWISS table before the errors are set, or use read_lattice"
        )


def _explains(setup: Setup, settings: Mapping[str, float], spared: set[str]) -> bool:
    """Whether the settings move the orbit as what the magnets hide does, but for the spared."""
    nothing = {"hides": ((0.0,) * 4,) * 2}
    design = setup.replace(
        elements=[
            unchecked_copy(e, nothing) if isinstance(e, OnOrbit) and e.name not in spared else e
            for e in setup.elements
        ]
    )
    own = {name: v for name, v in settings.items() if name.rpartition(".")[0] not in spared}
    theirs, without, ours = (
        solution(tolerant(ring), found.RECORD).along()[:4]
        for ring in (setup, design, design.replace(**own))
    )
    hidden = np.abs(without - theirs).max()
    return bool(hidden > _NO_ORBIT and np.abs(ours - theirs).max() < _ALIKE * hidden)
