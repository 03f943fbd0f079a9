"""From a study's file to its tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..tables.sheets import encoding_of

_LARGEST_STUDY = 2**26  # bytes
_DEEPEST = 32  # tables and lists within each other
_KEY = r"""(?:[\w-]++|"[^"\n]{0,200}+"|'[^'\n]{0,200}+')"""
# The parser's time and memory grow with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(rf"(?<![\w-])(?:{_KEY}[ \t]*+\.[ \t]*+){{{4 * _DEEPEST}}}")
_TOO_DEEP = f"its tables, lists or dotted keys are nested more than {_DEEPEST} deep"


def read_document(source: Path) -> dict[str, Any]:
    """The tables of a TOML file, however an editor has saved it."""
    if source.suffix.lower() in (".nc", ".csv", ".xlsx") or source.stat().st_size > _LARGEST_STUDY:
        raise InputError("this is neither a TOML study nor a result that spinkernel saved")
    raw = source.read_bytes()
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").replace("\N{NO-BREAK SPACE}", " ")
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    text = "\n".join(lines)
    if _ENDLESS_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        hint = (
            'Text, and a number with a unit, go in straight quotes: "0.1deg". A number has a '
            "digit on both sides of its decimal point"
        )
        shown = f", in {line.strip()[:100]!r}. {hint}" if line.strip() else ""
        raise InputError(f"this is not valid TOML: {error}{shown}") from None
    _require_modest(document, _DEEPEST)
    return document


def _require_modest(value: Any, depth: int) -> None:
    """Raise for what is valid TOML, but too deep or too long for Python even to print."""
    if depth < 0:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            _require_modest(entry, depth - 1)
    elif isinstance(value, int) and value.bit_length() > 1000:
        raise InputError("one of its whole numbers has more than 300 digits")
