"""Asking Tao about a lattice: the program ``tao``, or a live pytao ``Tao``."""

import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from ...tables.sheets import checked_source
from ..twiss.tfs_format import opened

Reply = list[list[str]]  # lines, split at the semicolons
Ask = Callable[[Sequence[str]], list[Reply]]

NAME = re.compile(r"[A-Za-z][\w.]*", re.ASCII)
_PROMPT = "Tao>"
# Each line at once, and the echo of a command in one line
_PLAIN_OUTPUT = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "TERM": "dumb", "COLUMNS": "9999"}
_HEADING = re.compile(r"\[[A-Z]+\b")  # of a message, whose other lines are indented
_FAULT = re.compile(r"^(?:ERROR IN|\[FATAL|\[ABORT).*\n(?: +\S.*\n)*", re.MULTILINE)
_WARNING = re.compile(r"^(?:WARNING IN|\[ERROR).*\n(?: +\S.*\n)*", re.MULTILINE)
# Not compressed, and with no mark of its encoding, which Bmad would take for a name
_PLAIN_START = re.compile(rb"(?!BZh\d)[\t\n\r -~]{2}")
_STAMP = re.compile(r"^\[.*\] *")


def _reply(lines: Sequence[str]) -> Reply:
    """Without the messages that Bmad prints among its answers."""
    kept, in_message = [], False
    for line in lines:
        in_message = bool(_HEADING.match(line)) or (in_message and line.startswith("    "))
        if line.strip() and not in_message:
            kept.append([cell.strip() for cell in line.split(";")])
    return kept


def asking(tao: Any) -> Ask:
    """For a live ``Tao``."""
    return lambda commands: [_reply(tao.cmd(command, raises=False)) for command in commands]


@contextmanager
def running(path: str | os.PathLike[str], line: str | None) -> Iterator[tuple[Ask, list[str]]]:
    """Tao on a file, and what Bmad's parser has warned of."""
    if (program := shutil.which("tao")) is None:
        raise InputError(
            f"reading {path} needs Bmad's program tao on the PATH: install conda-forge's bmad, as "
            "with conda install -c conda-forge bmad"
        )
    if line is not None and not NAME.fullmatch(line):
        raise InputError(f"sequence must be the name of a line, not {line!r}")
    file = checked_source(path).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        lattice = _calling(file, Path(scratch)) + (f"@{line}" if line else "")
        with subprocess.Popen(
            [program, "-lat", lattice, "-noplot", "-noinit", "-nostartup", "-no_rad_int"],
            cwd=file.parent,
            env=os.environ | _PLAIN_OUTPUT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as process:
            try:
                talk = _Talk(process, str(path))
                start = "".join(talk.exchange([])[0])
                if _FAULT.search(start):
                    raise _stopped(start, str(path))
                yield talk.ask, [_in_one_line(found) for found in _WARNING.findall(start)]
            finally:
                process.kill()
                with suppress(OSError):
                    talk.into.close()


def _calling(file: Path, scratch: Path) -> str:
    """A file of ours that calls the user's, so that Bmad writes no digested file beside that."""
    called = file
    with file.open("rb") as stream:
        is_plain = _PLAIN_START.match(stream.read(8))
    if not is_plain or re.search(r"""["'$!;&@\n]""", str(file)):
        (mirror := scratch / "folder").mkdir()  # where a plain copy finds the files that it calls
        for entry in file.parent.iterdir():
            (mirror / entry.name).symlink_to(entry)
        called = mirror / f"{scratch.name}.bmad"
        with opened(file) as text:
            called.write_text(text.read() + "\n", encoding="utf-8")
    (ours := scratch / "lattice.bmad").write_text(f'no_digested\ncall, file = "{called}"\n')
    return str(ours)


class _Talk:
    def __init__(self, process: Any, source: str) -> None:
        self.into: IO[str] = process.stdin
        self.out: IO[str] = process.stdout
        self.source = source

    def ask(self, commands: Sequence[str]) -> list[Reply]:
        return [_reply(lines) for lines in self.exchange(commands)[1:]]

    def exchange(self, commands: Sequence[str]) -> list[list[str]]:
        """What it prints before the first command, and for each. An empty one marks the end."""

        def send() -> None:
            with suppress(OSError, ValueError):  # it has stopped, as the reading then shows
                self.into.write("".join(f"{command}\n" for command in [*commands, ""]))
                self.into.flush()

        threading.Thread(target=send, daemon=True).start()  # lest both pipes fill up
        printed: list[list[str]] = [[]]
        for line in self.out:
            if not line.startswith(_PROMPT):
                printed[-1].append(line)
            elif len(printed) > len(commands):
                return printed
            else:
                printed.append([])
        raise _stopped("".join(printed[-1]), self.source)


def _stopped(printed: str, source: str) -> InputError:
    cause = next(iter(_FAULT.findall(printed)), printed[-400:])
    return InputError(f"Bmad stopped on {source}: {_in_one_line(cause)}")


def _in_one_line(message: str) -> str:
    return " ".join(_STAMP.sub("", message).split())
