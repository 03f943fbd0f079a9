"""The design and the errors of a MAD-X sequence.

TWISS would replace the tables of the user's session and has no way to leave the errors out. So the
sequence is only read, and is built again in a session of our own.
"""

import os
import re
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...tables.sheets import checked_source
from ..design import Design, chosen, imported, table_of
from ..twiss.rows import listed
from ..twiss.table import COLUMNS
from ..twiss.tfs_format import opened
from ..variables import State
from .nodes import Node, as_defined, node_of
from .variables import slopes_in

_STOP = re.compile(r"(^|[;{}])([ \t]*)(?:stop|exit|quit)\s*;", re.IGNORECASE | re.MULTILINE)
_FATAL = re.compile(r"(?:fatal|error): *(.*)", re.IGNORECASE)
_NAME = re.compile(r"[a-z][\w.$]*")
_PLACEMENT = re.compile(r"([\w.$]+)(?::[\w.$]+)?,at:?=")
_MOTION = re.compile(r",(dx|dy|ds|dphi|dtheta|dpsi):?=([^,]+)")
_REFERS = ("entry", "centre", "exit")
_OPTIONS = ("rbarc", "thin_foc")  # which change what a definition means
_NO_BEAM = ("positron", 1.0)  # MAD-X's particle and energy until a BEAM gives them


def design_in_file(
    path: str | os.PathLike[str], sequence: str | None, variables: list[str]
) -> Design:
    """Runs the file in its own folder, where its CALLs find their files."""
    with opened(path) as text:
        program = _STOP.sub(r"\1\2return;", text.read())  # STOP would end the session too
    with tempfile.TemporaryDirectory() as scratch, _session(str(path)) as mad:
        copy = Path(scratch, "lattice.madx")
        copy.write_text(program + "\n", encoding="utf-8")
        mad.chdir(str(checked_source(path).resolve().parent))
        mad.call(str(copy))
        name = None if sequence is None else sequence.lower()
        if name and _NAME.fullmatch(name) and name not in mad.sequence:
            _use(mad, name)  # it may be a LINE
        name = _name_of(mad, name, str(path))
        if not mad.sequence[name].is_expanded:
            _use(mad, name)
        beam, options = _beam(mad, name), _options(mad)
        nodes, slopes = _nodes(mad, name, beam), _slopes(mad, name, beam, variables)
        mad.command.save(sequence=name, file=str(copy), noexpr=True)
        _add_placements(nodes, copy.read_text(errors="replace"), mad)
    return _design(nodes, beam, options, slopes, f"{path}, sequence {name}")


def design_in_session(mad: Any, sequence: str | None, variables: list[str]) -> Design:
    if not mad:
        raise InputError("the MAD-X session has ended")
    name = _name_of(mad, sequence and sequence.lower(), "the MAD-X session")
    source, beam, options = f"the MAD-X sequence {name}", _beam(mad, name), _options(mad)
    if mad.sequence[name].is_expanded:
        slopes = _slopes(mad, name, beam, variables)
        return _design(_nodes(mad, name, beam), beam, options, slopes, source)
    if variables:
        raise InputError(f"{source} is not in use: USE it, so that its variables can be knobs")
    with _session(source) as own:  # since USE would change the user's
        own.command.option(**options)
        own.input(_copy_of(mad.sequence[name], source))
        _use(own, name)
        nodes = _nodes(own, name, beam)
    return _design(nodes, beam, options, {}, source)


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


def _add_placements(nodes: list[Node], saved: str, mad: Any) -> None:
    """Only SAVE shows the DY of ``Q, AT=1, DY=1e-3``, and it spoils the session that it runs in."""
    waiting: dict[str, deque[Node]] = defaultdict(deque)
    for node in nodes:
        waiting[node.name].append(node)
    for statement in re.sub(r"\s", "", saved).split(";"):
        if (placed := _PLACEMENT.match(statement)) and waiting[placed[1].upper()]:
            node = waiting[placed[1].upper()].popleft()
            for column, value in dict(_MOTION.findall(statement)).items():
                own = mad.eval(value) - mad.elements[placed[1]][column]
                if abs(own) > 1e-9 * abs(mad.eval(value)):  # SAVE rounds
                    node.errors[column.upper()] = node.errors.get(column.upper(), 0.0) + own


@contextmanager
def _session(source: str) -> Iterator[Any]:
    """A MAD-X of our own, whose last words explain a crash."""
    madx = imported("cpymad.madx", "madx", source)
    with tempfile.TemporaryFile() as output:
        try:
            with madx.Madx(stdout=output, stderr=output) as mad:
                mad.input("option, -echo, -info;")
                yield mad
        except RuntimeError as error:
            output.seek(0)
            causes = _FATAL.findall(output.read().decode(errors="replace"))
            cause = causes[-1].strip() if causes else error
            raise InputError(f"MAD-X stopped on {source}: {cause}") from None


def _name_of(mad: Any, sequence: str | None, source: str) -> str:
    names = list(mad.sequence)
    in_use = [name for name in names if mad.sequence[name].is_expanded]
    return chosen(sequence, in_use if in_use and sequence is None else names, source)


def _use(mad: Any, name: str) -> None:
    mad.input(f"beam; use, sequence={name};")  # USE is fatal before the first BEAM


def _options(mad: Any) -> dict[str, bool]:
    return {name: bool(mad.options[name]) for name in _OPTIONS}


def _beam(mad: Any, name: str) -> dict[str, float]:
    """As the headers of a table."""
    beam = mad.beams[name if name in mad.beams else "default_beam"]
    headers = {"BV_FLAG": beam.bv}
    if (beam.particle, beam.energy) != _NO_BEAM:
        headers |= {"MASS": beam.mass, "CHARGE": beam.charge, "PC": beam.pc}
    return headers


def _nodes(mad: Any, name: str, beam: dict[str, float]) -> list[Node]:
    return [node_of(element, beam["BV_FLAG"]) for element in mad.sequence[name].expanded_elements]


def _slopes(mad: Any, name: str, beam: dict[str, float], variables: list[str]) -> dict[str, State]:
    elements = list(mad.sequence[name].expanded_elements) if variables else []
    return slopes_in(mad, elements, variables, beam.get("CHARGE", 1.0))


def _design(
    nodes: list[Node],
    beam: dict[str, float],
    options: dict[str, bool],
    slopes: dict[str, State],
    source: str,
) -> Design:
    if active := [f"{node.name} ({node.kind.upper()})" for node in nodes if node.is_foreign]:
        raise InputError(f"{source} has elements that cannot be modelled: {listed(active)}")
    with _session(source) as mad:
        mad.command.option(**options)
        mad.input(_program(nodes, beam["BV_FLAG"]))
        try:
            twiss = mad.twiss(tolerance=1e-12)
        except RuntimeError:
            raise InputError(
                f"MAD-X finds no stable closed orbit in {source}, even without its errors. "
                "Is it a whole ring, and are its strengths set?"
            ) from None
        columns = {name: twiss[name.lower()][1:-1] for name in COLUMNS if name.lower() in twiss}
        headers = beam | {"Q1": twiss.summary.q1, "Q2": twiss.summary.q2}
    columns["NAME"] = [node.name for node in nodes]
    for row, node in enumerate(nodes):
        for column, value in node.unshown(beam["BV_FLAG"]).items():
            columns[column][row] = value
    notes = []
    if unseen := [f"{node.name} ({column})" for node in nodes for column in node.unseen]:
        notes.append(
            f"MAD-X's TWISS leaves out these fields, so its orbit differs: {listed(unseen)}."
        )
    return Design(
        table_of(source, headers, columns), [node.errors for node in nodes], notes, slopes
    )


def _program(nodes: list[Node], bv: float) -> str:
    lines = [f"beam, particle=proton, pc=1, bv={bv:g};"]  # the design orbit is that of any beam
    lines += [f"e{index}: {node.definition};" for index, node in enumerate(nodes)]
    members = ",\n".join(f"e{index}" for index in range(len(nodes)))
    lines.append(f"ring: line=({members}); use, sequence=ring;")
    return "\n".join(lines)
