"""The design and the errors of a MAD-X sequence.

TWISS would replace the tables of the user's session and has no way to leave the errors out. So the
sequence is only read, and is built again in a session of our own.
"""

import os
import re
import tempfile
from collections import defaultdict, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..design import Design, Reference, chosen, table_of
from ..twiss.rows import listed, not_modelled
from ..twiss.table import COLUMNS
from ..variables import State
from .nodes import Node, as_defined, node_of
from .running import run_file, session, use
from .variables import slopes_in

_NAME = re.compile(r"[a-z][\w.$]*")
_PLACEMENT = re.compile(r"([\w.$]+)(?::[\w.$]+)?,at:?=")
_MOTION = re.compile(r",(dx|dy|ds|dphi|dtheta|dpsi):?=([^,]+)")
_REFERS = ("entry", "centre", "exit")
_OPTIONS = ("rbarc", "thin_foc")  # which change what a definition means
_NO_BEAM = ("positron", 1.0)  # MAD-X's particle and energy until a BEAM gives them
EDM_VARIABLE = "electric_dipole_moment"  # η, under Bmad's name, since MAD-X itself has no EDM


class _Ring(NamedTuple):
    nodes: list[Node]
    beam: dict[str, float]
    options: dict[str, bool]
    slopes: dict[str, State]
    eta: float


def design_in_file(
    path: str | os.PathLike[str], sequence: str | None, variables: list[str]
) -> Design:
    warnings: list[str] = []
    with tempfile.TemporaryDirectory() as scratch, session(str(path), warnings) as mad:
        run_file(mad, path, scratch)
        name = None if sequence is None else sequence.lower()
        if name and _NAME.fullmatch(name) and name not in mad.sequence:
            use(mad, name)  # it may be a LINE
        name = _name_of(mad, name, str(path))
        if not mad.sequence[name].is_expanded:
            use(mad, name)
        ring = _ring_in(mad, mad, name, variables)
        notes = _add_placements(ring.nodes, mad, name, Path(scratch, "saved.madx"))
    if warnings:
        notes.insert(0, f"MAD-X warns: {listed([repr(warning) for warning in warnings], 5)}.")
    return _design(ring, f"{path}, sequence {name}", notes)


def design_in_session(mad: Any, sequence: str | None, variables: list[str]) -> Design:
    if not mad:
        raise InputError("the MAD-X session has ended")
    name = _name_of(mad, sequence and sequence.lower(), "the MAD-X session")
    source = f"the MAD-X sequence {name}"
    if mad.sequence[name].is_expanded:
        ring = _ring_in(mad, mad, name, variables)
    elif variables:
        raise InputError(f"{source} is not in use: USE it, so that its variables can be knobs")
    else:
        with session(source) as own:  # since USE would change the user's
            own.command.option(**_options(mad))
            own.input(_copy_of(mad.sequence[name], source))
            use(own, name)
            ring = _ring_in(mad, own, name, [])
    for node in (moved := [node for node in ring.nodes if node.attributes]):
        _add(node.errors, node.attributes)
    note = (
        "MAD-X takes the attributes DX to DPSI once, as an element is placed in a SEQUENCE, and "
        "ignores them in a LINE. A live session shows only their present values, which are used "
        f"for {listed([node.name for node in moved])}. Give the file to be sure, or use EALIGN."
    )
    return _design(ring, source, [note] * bool(moved))


def _ring_in(mad: Any, using: Any, name: str, variables: list[str]) -> _Ring:
    """``using`` is the session in which the sequence is in use."""
    beam, elements = _beam(mad, name), list(using.sequence[name].expanded_elements)
    return _Ring(
        [node_of(element, beam["BV_FLAG"]) for element in elements],
        beam,
        _options(mad),
        slopes_in(using, elements, variables, beam.get("CHARGE", 1.0)),
        mad.globals.get(EDM_VARIABLE, 0.0),
    )


def _add(errors: dict[str, float], more: Mapping[str, float]) -> dict[str, float]:
    errors |= {column: errors.get(column, 0.0) + value for column, value in more.items()}
    return errors


def _copy_of(sequence: Any, source: str) -> str:
    """The definition of a sequence that is not in use."""
    elements = list(sequence.elements)[1:-1]
    if any(type(element).__name__ == "Sequence" for element in elements):
        raise InputError(f"{source} holds other sequences: USE it first")
    lines, refer = [], "centre"
    for element in {element.name: element for element in elements}.values():
        lines.append(f"{element.name}: {as_defined(element)};")
        if element.length:
            refer = _REFERS[round(2 * (element.at - element.position) / element.length)]
    lines.append(f"{sequence.name}: sequence, refer={refer}, l={sequence.length!r};")
    for element in elements:
        origin = f", from={element['from']}" if element["from"] else ""
        lines.append(f"{element.name}, at={element.at!r}{origin};")
    return "\n".join([*lines, "endsequence;"])


def _add_placements(nodes: list[Node], mad: Any, name: str, path: Path) -> list[str]:
    """Only SAVE shows the DY that an element was placed with, and it spoils its session."""
    for command in (f"seqedit, sequence={name}", "flatten", "endedit", 'set, format="25.17e"'):
        mad.input(f"{command};")
    mad.command.save(sequence=name, file=str(path), noexpr=True)
    waiting: dict[str, deque[Node]] = defaultdict(deque)
    for node in nodes:
        waiting[node.name].append(node)
    ignored = []
    for statement in re.sub(r"\s", "", path.read_text(errors="replace")).split(";"):
        if (placed := _PLACEMENT.match(statement)) and waiting[placed[1].upper()]:
            node = waiting[placed[1].upper()].popleft()
            own = {key.upper(): _number(mad, value) for key, value in _MOTION.findall(statement)}
            _add(node.errors, {column: value for column, value in own.items() if value})
            ignored += [f"{node.name} ({c})" for c, v in node.attributes.items() if own.get(c) != v]
    note = (
        "MAD-X ignores these attributes, since it takes them only as an element is placed in a "
        f"SEQUENCE. So they are left out here too: {listed(ignored)}."
    )
    return [note] * bool(ignored)


def _number(mad: Any, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return mad.eval(text)


def _name_of(mad: Any, sequence: str | None, source: str) -> str:
    names = list(mad.sequence)
    in_use = [name for name in names if mad.sequence[name].is_expanded]
    return chosen(sequence, in_use if in_use and sequence is None else names, source)


def _options(mad: Any) -> dict[str, bool]:
    return {name: bool(mad.options[name]) for name in _OPTIONS}


def _beam(mad: Any, name: str) -> dict[str, float]:
    """As the headers of a table."""
    beam = mad.beams[name if name in mad.beams else "default_beam"]
    headers = {"BV_FLAG": beam.bv}
    if (beam.particle, beam.energy) != _NO_BEAM:
        headers |= {"MASS": beam.mass, "CHARGE": beam.charge, "PC": beam.pc}
    return headers


def _design(ring: _Ring, source: str, notes: list[str]) -> Design:
    nodes, bv = ring.nodes, ring.beam["BV_FLAG"]
    if active := [f"{node.name} ({node.kind.upper()})" for node in nodes if node.is_foreign]:
        raise not_modelled(source, active)
    with session(source) as mad:
        mad.command.option(**ring.options)
        mad.input(_program(nodes, bv))
        try:
            twiss = mad.twiss(tolerance=1e-12)
        except RuntimeError:
            raise InputError(
                f"MAD-X finds no stable closed orbit in {source}, even without its errors. "
                "Is it a whole ring, and are its strengths set?"
            ) from None
        columns = {name: twiss[name.lower()][1:-1] for name in COLUMNS if name.lower() in twiss}
        reference = _reference(mad, nodes, twiss)
    columns["NAME"] = [node.name for node in nodes]
    for row, node in enumerate(nodes):
        for column, value in node.unshown(bv).items():
            columns[column][row] = value
    if unseen := [f"{node.name} ({column})" for node in nodes for column in node.unseen]:
        notes.append(f"These fields act here, but MAD-X's TWISS leaves them out: {listed(unseen)}.")
    errors = [_add(node.errors.copy(), node.unseen) for node in nodes]
    table = table_of(source, ring.beam, columns)
    return Design(table, errors, notes, ring.slopes, reference, ring.eta)


def _reference(mad: Any, nodes: list[Node], twiss: Any) -> Reference:
    """Gives our copy of the sequence its errors. ``twiss`` is that of the design."""
    commands = [
        f"select, flag=error, clear; select, flag=error, range=e{index}; {' '.join(own)}"
        for index, node in enumerate(nodes)
        if (own := node.commands())
    ]
    if commands:
        mad.input("\n".join(commands))
        try:
            twiss = mad.twiss(tolerance=1e-12)
        except RuntimeError:
            return Reference("MAD-X")
    orbit = np.column_stack([twiss[name][:-1] for name in ("x", "px", "y", "py")])
    tunes = twiss.summary.q1, twiss.summary.q2
    start = dict(zip(("x", "px", "y", "py"), orbit[0].tolist(), strict=True))
    twiss = mad.twiss(betx=1, bety=1, rmatrix=True, **start)  # whose matrices count from the start
    rays = np.array([[twiss[f"re{i}{j}"][:-1] for j in "1234"] for i in "1234"]).transpose(2, 0, 1)
    rays[0] = np.eye(4)
    return Reference("MAD-X", orbit, tunes, lambda: rays)


def _program(nodes: list[Node], bv: float) -> str:
    lines = [f"beam, particle=proton, pc=1, bv={bv:g};"]  # the design orbit is that of any beam
    lines += [f"e{index}: {node.definition};" for index, node in enumerate(nodes)]
    members = ",\n".join(f"e{index}" for index in range(len(nodes)))
    lines.append(f"ring: line=({members}); use, sequence=ring;")
    return "\n".join(lines)
