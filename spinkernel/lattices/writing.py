"""Writing a ring for another code."""

from __future__ import annotations

import os
from pathlib import Path

from ..atomic import replacing
from ..errors import InputError
from ..model.setup import Setup, checked_setup
from ..version import __version__
from .bmad import writing as to_bmad
from .madx import writing as to_madx
from .parts import Unwritable, names_for, part_of, path_to_write
from .twiss.rows import listed

_FORMATS = {".madx": to_madx, ".bmad": to_bmad}


def write_lattice(setup: Setup, path: str | os.PathLike[str]) -> dict[str, str]:
    """Write a ring with its errors and its correction's kicks, for MAD-X or Bmad.

    Knobs and girders are written as what they have done to the elements. The RF driver is free
    space. ``read_lattice`` reads the file again.

    Parameters
    ----------
    setup : Setup
        A ring with ``orbit="closed"``.
    path : str or path-like
        Its ending is ``.madx`` or ``.bmad``. A file that is there is replaced.

    Returns
    -------
    dict of str to str
        The elements that have another name in the file, such as ``{"QD:1": "QD_1"}``. A name is
        changed if it has other signs than letters, digits, ``_`` and ``.``, or if it is a command.

    Raises
    ------
    InputError
        If the format cannot hold an element. It is named, and nothing is written.

    Examples
    --------
    >>> import pathlib, tempfile, spinkernel as sk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ring.madx")
    ...     _ = write_lattice(sk.cosy(optics=True, **{"QAF1.dy": 2e-4}), path)
    ...     print(path.read_text().splitlines()[-1])
    select, flag=error, clear; select, flag=error, range=QAF1; ealign, dy=0.0002;
    """
    setup = checked_setup(setup)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r}")
    file = Path(path).expanduser()
    if (form := _FORMATS.get(file.suffix.lower())) is None:
        raise InputError(f"the name of {path} must end in {' or '.join(_FORMATS)}")
    elements = path_to_write(setup)
    names = names_for(elements, form.RESERVED)
    parts, definitions, refused = [], [], []
    for element, name in zip(form.fitted(elements), names, strict=True):
        try:
            parts.append(part_of(element, name, setup))
            definitions.append(form.definition(parts[-1], setup))
        except Unwritable as error:
            refused.append(f"{element.name} ({error})")
    if refused:
        raise InputError(
            f"these elements cannot be written as {file.suffix}: {listed(refused)}. {form.REMEDY}"
        )
    lines = [f"! Written by spinkernel {__version__}", *form.program(setup, parts, definitions)]
    try:
        with replacing(file) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="ascii")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    return {e.name: name for e, name in zip(elements, names, strict=True) if name != e.name}
