"""A MAD-X session of our own, and running a user's file in it."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...tables.sheets import checked_source
from ..design import imported
from ..twiss.tfs_format import opened

_FATAL = re.compile(r"(?:fatal|error): *(.*)", re.IGNORECASE)
_WARNING = re.compile(r"\+ warning: *(.*)")
_OUR_OWN = "SAVE makes all previous USE invalid"
_STOP_IN_BLOCK = re.compile(
    r"\{(?:.*[;{}\s])?(?:stop|exit|quit)\s*;.*\}", re.IGNORECASE | re.DOTALL
)
_COMMENT = r"(?:!|//)[^\n]*+|/\*.*?\*/"
_END_OF_BLOCK = re.compile(
    rf"""{_COMMENT}|"[^"]*"|'[^']*'|(\}})(?!(?:\s|{_COMMENT})*+(?:[,;)]|else))""",
    re.IGNORECASE | re.DOTALL,
)


@contextmanager
def session(source: str, warnings: list[str] | None = None) -> Iterator[Any]:
    """Its last words explain a crash. Once it has ended, ``warnings`` has those that it printed."""
    madx = imported("cpymad.madx", "madx", source)
    with tempfile.TemporaryFile() as output:

        def printed(pattern: re.Pattern[str]) -> list[str]:
            output.seek(0)
            lines = pattern.findall(output.read().decode(errors="replace"))
            return [" ".join(line.split()) for line in lines]

        try:
            with madx.Madx(stdout=output, stderr=output) as mad:
                mad.input("option, -echo, -info;")
                yield mad
        except RuntimeError as error:
            cause = [error, *printed(_FATAL)][-1]
            raise InputError(f"MAD-X stopped on {source}: {cause}") from None
        if warnings is not None:
            warnings += [w for w in dict.fromkeys(printed(_WARNING)) if _OUR_OWN not in w]


def run_file(mad: Any, path: str | os.PathLike[str], scratch: str) -> None:
    """In its own folder, where its CALLs find their files.

    After a STOP the session lives on, but runs only the first statement of each input.
    """
    with opened(path) as text:
        program = text.read()
    if _STOP_IN_BLOCK.search(program):  # after which MAD-X runs one statement more
        program = _END_OF_BLOCK.sub(lambda end: "} value, 0;" if end[1] else end[0], program)
    copy = Path(scratch, "lattice.madx")
    copy.write_text(program + "\n", encoding="utf-8")
    mad.chdir(str(checked_source(path).resolve().parent))
    mad.call(str(copy))


def use(mad: Any, name: str) -> None:
    mad.input("beam;")  # USE is fatal before the first BEAM
    mad.input(f"use, sequence={name};")
