"""A Setup from a lattice in any of the forms that optics codes keep it in."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.caveats import caveats
from ..model.description import beam
from ..model.dynamics.one_turn import notes_on_a_large_orbit
from ..model.elements import Element
from ..model.knobs import Girder, Knob
from ..model.numbers import settings_of
from ..model.particle import Particle
from ..model.setup import Setup
from .bmad import ring as from_bmad
from .checking import on_differences
from .design import Design, Reference
from .errors_as_settings import changes_of
from .madx import sequence as from_madx
from .twiss.magnets import tilt_of
from .twiss.reading import Choices, checked_choices, read_tfs, ring_of, with_settings
from .twiss.reversal import REVERSED
from .twiss.rows import INDEX, Row, Twiss, listed
from .twiss.table import twiss_of
from .twiss.tfs_format import is_surely_tfs, is_tfs, start_of
from .variables import parted, weights_of
from .xtrack import line as from_xtrack

_MADX_ENDINGS = {".madx", ".mad", ".seq", ".seqx"}
_BMAD_STATEMENT = re.compile(
    r"^\s*(parameter|beginning)\s*\[\w+\]\s*=", re.IGNORECASE | re.MULTILINE
)
_MADX_STATEMENT = re.compile(
    r"^\s*(call|use|beam)\s*,.*;|:\s*(sequence|line|drift|quadrupole|[sr]bend|marker)\s*[,=;]",
    re.IGNORECASE | re.MULTILINE,
)


def read_lattice(
    source: Any,
    *,
    sequence: str | None = None,
    particle: Particle | str = "deuteron",
    fringe: bool = True,
    behind: Mapping[str, str] | None = None,
    rf: bool = False,
    knobs: Sequence[str | Knob | Girder] = (),
    **settings: Any,
) -> Setup:
    """Read a ring from MAD-X, Bmad or xtrack, with its misalignments and field errors as settings.

    A MAD-X file is a program, which this runs in the file's folder: read only files that you
    trust. A live object is left as it was. MAD-X needs the extra ``madx``, and xtrack the extra
    ``xtrack``. A Bmad file needs the program ``tao``, from conda-forge's ``bmad``. The ring is
    checked against the other code's own orbit and tunes, and its ``notes`` say where they part.

    Parameters
    ----------
    source : path, cpymad.madx.Madx, pytao.Tao, xtrack.Line or xtrack.Environment
        The file may be a TWISS table, a MAD-X or Bmad file or xtrack's JSON, and may be compressed.
    sequence : str, optional
        The MAD-X sequence, the line of a Bmad file or an environment, or the branch of a ``Tao``.
        By default it is the only one, or the one in use.
    particle : Particle or str, optional
        The beam's particle. Its mass and charge must be the lattice's, or be so per nucleon.
    fringe : bool, optional
        Whether the spin feels the longitudinal fields at the magnets' ends.
    behind : mapping of str to str, optional
        The elements behind which ``"WF"``, ``"S1"`` and ``"S2"`` go, as in ``read_tfs``.
    rf : bool, optional
        Whether the cavities have their voltage. Otherwise each is a ``Cavity`` that is off.
    knobs : list of str, Knob or Girder, optional
        A name is a variable of the lattice, or in Bmad an overlay or a group: ``"QF"``, or
        ``"QF.k1"`` if it has several variables. It becomes a ``Knob`` that counts from the present
        value. One that does not act linearly, or that changes the layout, is refused.
    **settings
        Those of ``Setup.replace``, which take the place of the lattice's own. The ``momentum``, in
        MeV/c, is that of the lattice's beam unless it is given.

    Returns
    -------
    Setup
        The ring on its closed orbit. MAD-X's and Bmad's names are in upper case.

    Examples
    --------
    This needs cpymad:

    >>> from cpymad.madx import Madx
    >>> mad = Madx(stdout=False)
    >>> _ = mad.input('''beam, particle=proton, pc=0.5;
    ...     b: sbend, l=25, angle=pi, k1=-0.006; r: line=(b, b); use, sequence=r;
    ...     select, flag=error, range=b[1]; ealign, dy=1e-4;''')
    >>> read_lattice(mad, particle="proton")["B:1.dy"]
    0.0001
    >>> mad.quit()
    """
    if not isinstance(sequence, str | None):
        raise InputError(f"sequence must be a name, not {sequence!r}")
    reader, (variables, own) = _reader_of(source), parted(knobs)
    if reader is None:
        if sequence is not None:
            raise InputError(f"{source} is a table of one sequence: leave out {sequence=}")
        if variables:
            raise InputError(
                f"{source} is a table, which has no variable {variables[0]}: read the lattice "
                "itself, or give a Knob"
            )
        settings |= {"knobs": own} if own else {}
        return read_tfs(source, particle=particle, fringe=fringe, behind=behind, rf=rf, **settings)
    choices = checked_choices(particle, fringe, rf, behind, settings)
    return _setup_of(reader(source, sequence, variables), choices, own)


def _reader_of(source: Any) -> Any:
    """None for a table. A file is run only if it is named or written as MAD-X."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("cpymad", "Madx") in kinds:
        return from_madx.design_in_session
    if ("pytao", "Tao") in kinds:
        return from_bmad.design_in_tao
    if {("xtrack", "Line"), ("xtrack", "Environment")} & kinds:
        return from_xtrack.design_in_line
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a lattice is the path of a file, a cpymad Madx, a pytao Tao, or an xtrack Line or "
            f"Environment, not a {type(source).__name__}"
        )
    start, endings = start_of(source), {ending.lower() for ending in Path(source).suffixes}
    if is_surely_tfs(start) or ".tfs" in endings:
        return None
    if start.lstrip().startswith("{"):
        return from_xtrack.design_in_json
    is_bmad = ".bmad" in endings or (not endings & _MADX_ENDINGS and _BMAD_STATEMENT.search(start))
    if "\0" not in start and is_bmad:
        return from_bmad.design_in_file
    if "\0" not in start and (endings & _MADX_ENDINGS or _MADX_STATEMENT.search(start)):
        return from_madx.design_in_file
    if is_tfs(start):
        return None
    raise InputError(
        f"{source} is not a TFS table, a MAD-X file or xtrack's JSON, nor a Bmad file. If it is "
        "MAD-X or Bmad, give it a name that ends in .madx or .bmad"
    )


def _setup_of(design: Design, choices: Choices, own: Sequence[Knob | Girder]) -> Setup:
    twiss = twiss_of(design.table)
    # Errors as settings have their whole effect only if the orbit answers to them.
    source, must_close = design.table.source, any(design.errors) or bool(design.slopes)
    setup, rows = ring_of(twiss, source, choices, notes=design.notes, must_close=must_close)
    errors, left = _errors(setup, rows, design)
    notes = caveats(setup, errors)
    if left:
        notes.append(f"No setting holds these errors, which are left out: {listed(left)}.")
    setup = setup.replace(notes=notes, **errors)
    differences = on_differences(setup, rows, _on_momentum(design.reference, twiss))
    edm = design.eta and design.eta / float(beam(setup.replace(edm=1.0)).eta)
    setup = setup.replace(notes=[*setup.notes, *differences], edm=edm)
    if knobs := [*(_knob(name, setup, rows, design) for name in design.slopes), *own]:
        setup = setup.replace(knobs=knobs)
    setup = with_settings(setup, choices)
    large = notes_on_a_large_orbit(setup) if errors else []
    return setup.replace(notes=[*setup.notes, *large]) if large else setup


def _on_momentum(reference: Reference, twiss: Twiss) -> Reference:
    """With px and py over the orbit's own momentum, as the rows have them."""
    if reference.orbit is None:
        return reference
    return replace(reference, orbit=reference.orbit / ([1, twiss.momentum_ratio] * 2))


def _changes(
    setup: Setup, element: Element, row: Row, errors: Mapping[str, float], as_field_error: bool
) -> tuple[dict[str, float], list[str]]:
    return changes_of(
        element,
        errors,
        clockwise=setup.clockwise,
        reverse=REVERSED in setup.notes,
        lean=getattr(element, "tilt", 0.0) - tilt_of(row),
        as_field_error=as_field_error,
    )


def _errors(setup: Setup, rows: list[Row], design: Design) -> tuple[dict[str, float], list[str]]:
    elements = {element.name: element for element in setup.elements}
    settings, left = {}, []
    for row in rows:
        if errors := design.errors[int(row.cells[INDEX])]:
            element = elements[row.name]
            changes, columns = _changes(setup, element, row, errors, as_field_error=True)
            left += [f"{row.name} ({column})" for column in columns]
            for name in changes.keys() & settings_of(type(element)).keys():  # a drift has none
                settings[f"{row.name}.{name}"] = getattr(element, name) + changes[name]
    return settings, left


def _knob(name: str, setup: Setup, rows: list[Row], design: Design) -> Knob:
    by_row: dict[int, dict[str, float]] = defaultdict(dict)
    for (index, column), slope in design.slopes[name].items():
        by_row[index][column] = slope
    elements = {element.name: element for element in setup.elements}
    row_at, weights = {int(row.cells[INDEX]): row for row in rows}, dict[str, float]()
    for index, slopes in by_row.items():
        left = list(slopes)
        if row := row_at.get(index):
            element = elements[row.name]
            pivot = {k: v for k, v in design.errors[index].items() if k in ("ANCHOR", "CURVATURE")}
            changes_by = partial(_changes, setup, element, row, as_field_error=False)
            more, left = weights_of(setup, element, slopes, pivot, changes_by)
            weights |= more
        if left:
            raise InputError(
                f"the variable {name} changes {listed(sorted(left))} of "
                f"{row.name if row else design.table.columns['NAME'][index]}, which no knob can "
                "drive: set it in the lattice, and read that again"
            )
    return Knob(name, weights)
