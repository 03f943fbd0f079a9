"""A fingerprint of a kernel's source, since numba's cache misses edits to a callee's file."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

# Parsing with `ast` would cost every start some 50 ms.
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _imported_files(file: Path, source: str) -> Iterator[Path]:
    for dots, module, names in _RELATIVE_IMPORT.findall(source):
        place = file.parents[len(dots) - 1].joinpath(*module.split("."))
        if place.is_dir():  # the names may be modules in it
            modules = (place / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names)))
            yield from filter(Path.is_file, modules)
        else:
            yield place.with_suffix(".py")


@cache
def source_digest(file: Path) -> str:
    """Of a module's text, and of all that it imports from its own package, through any folder."""
    sources: dict[Path, str] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path] = path.read_text(encoding="utf-8")
            waiting += _imported_files(path, sources[path])
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()
