"""A folder that keeps the finished pieces of one scan.

It holds ``checkpoint.json``, which says what the scan is, and one ``.npz`` file a piece. A file
appears only when it is complete, and its name has a digest of the scan. Any two runs would write
the same numbers to a name, so they need no lock.
"""

import hashlib
import json
import os
import re
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import replacing
from ..errors import InputError, warn
from ..model.setup import Setup
from ..version import __version__
from .grid import Grid
from .pieces import Piece
from .released import as_released, is_same_scan
from .task import Arrays, Task, Variable

_FORMAT = 1  # of the folder's layout
_MANIFEST = "checkpoint.json"
_BEGUN_BY = "begun by spinkernel"
_CHUNK = re.compile(r"chunk-[0-9a-f]{12}-(\d+)-(\d+)\.npz")
_UNFINISHED = re.compile(r"\.[0-9a-f]{12}\.part\.(npz|json)")
_SHOWN_DIFFERENCES = 4
_SHOWN_VALUES = 6


class Store:
    """The chunk files of one scan. Opening one makes its folder, or checks what is there."""

    def __init__(self, path: Any, task: Task, setup: Setup, grid: Grid, most: int) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"checkpoint must be the path of a folder, not {path!r}")
        self.folder, self.task = Path(path).expanduser().resolve(), task
        identity = _identity(task, setup, grid, most)
        try:
            stored = (self.folder.is_dir() and self._manifest()) or {}
            is_older = stored.pop(_BEGUN_BY, __version__) != __version__
            if stored == identity:
                identity = stored  # in its own order of keys, on which its chunks' names depend
            elif is_older:
                then = as_released(setup, stored)
                if is_same_scan(stored, _identity(task, then, grid, most), then, grid):
                    identity = stored
            self._prefix = f"chunk-{_digest(json.dumps(identity).encode())}-"
            self._claim(identity, grid.size)
        except OSError as error:
            raise InputError(f"cannot use {path} as a checkpoint: {_reason(error)}") from None

    def _claim(self, identity: dict[str, Any], samples: int) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"the checkpoint {self.folder} is a file: name a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        names = {p.name for p in self.folder.iterdir() if not _UNFINISHED.fullmatch(p.name)}
        stored = self._manifest()
        if stored is None:
            # This scan's own chunks vouch for a folder whose manifest is damaged or gone.
            own = {name for name in names if name.startswith(self._prefix)}
            if foreign := sorted(names - own - ({_MANIFEST} if own else set())):
                raise InputError(
                    f"{self.folder} is not a checkpoint of this scan, and it is not empty (it "
                    f"holds {foreign[0]}): name a new or an empty folder"
                )
            self._require_space(samples)  # first, so that a smaller scan can still have the folder
            text = json.dumps(identity | {_BEGUN_BY: __version__}, indent=1)
            self._write(_MANIFEST, lambda file: file.write_text(text))
            stored = self._manifest() or identity  # another run may have come at the same time
        begun_by = stored.pop(_BEGUN_BY, __version__)
        if differences := _differences(stored, identity):
            more = len(differences) - _SHOWN_DIFFERENCES
            raise InputError(
                f"the checkpoint {self.folder} belongs to a different study: "
                + "; ".join(differences[:_SHOWN_DIFFERENCES])
                + (f"; and {more} more" if more > 0 else "")
                + ". Name another folder, or delete this one to start again"
            )
        if begun_by != __version__:
            warn(
                f"the checkpoint {self.folder} was begun by spinkernel {begun_by}, and this is "
                f"{__version__}: its chunks are kept, with that version's numbers"
            )
        self._require_space(samples)

    def _manifest(self) -> dict[str, Any] | None:
        with suppress(FileNotFoundError, IsADirectoryError, ValueError):
            stored = json.loads((self.folder / _MANIFEST).read_bytes())
            if isinstance(stored, dict) and "checkpoint format" in stored:
                return stored
        return None

    def _write(self, name: str, write: Callable[[Path], object]) -> None:
        try:
            with replacing(self.folder / name) as temporary:
                write(temporary)
        except FileNotFoundError:
            if not (self.folder / name).exists():  # else another run finished, and tidied up
                raise

    def _name(self, piece: Piece) -> str:
        return f"{self._prefix}{piece.start}-{piece.stop}.npz"

    def _require_space(self, size: int) -> None:
        """Raise if the disk cannot take what is not there yet."""
        chunks = [_CHUNK.fullmatch(path.name) for path in self.folder.glob(f"{self._prefix}*")]
        needed = (
            size - sum(int(c[2]) - int(c[1]) for c in chunks if c)
        ) * self.task.bytes_per_sample
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"the checkpoint {self.folder} needs {needed / 1e9:.3g} GB more, and its disk has "
                f"{free / 1e9:.3g} GB free: make room, or scan fewer samples or points"
            )

    def write(self, piece: Piece, arrays: Arrays) -> None:
        """Keep a finished piece."""
        members: dict[str, Any] = {f"{name}@{piece.start}": a for name, a in arrays.items()}

        def write(file: Path) -> None:
            with file.open("wb") as stream:
                np.savez(stream, **members)

        try:
            self._write(self._name(piece), write)
        except OSError as error:
            raise InputError(
                f"cannot write to the checkpoint {self.folder}: {_reason(error)}. The finished "
                "chunks are safe: put that right and run the scan again"
            ) from None

    def read(self, piece: Piece, variable: Variable) -> NDArray[Any] | None:
        """A read-only variable of a piece, unless it is missing or fails its checksum."""
        shape = (piece.size, *self.task.shape_of(variable))
        try:
            # Not numpy.load, which acts on the array's header before the checksum is known.
            with zipfile.ZipFile(self.folder / self._name(piece)) as archive:
                content = archive.read(f"{variable.name}@{piece.start}.npy")
            header = 10 + int.from_bytes(content[8:10], "little")
            return np.frombuffer(content, variable.dtype, offset=header).reshape(shape)
        except MemoryError:
            raise
        except Exception:  # zipfile has a different one for nearly every kind of damage
            return None

    def read_all(self, piece: Piece) -> Arrays | None:
        """All of a piece, if all of it is sound."""
        arrays = {}
        for variable in self.task.variables:
            if (values := self.read(piece, variable)) is None:
                return None
            arrays[variable.name] = values
        return arrays

    def release_if_empty(self) -> None:
        """Give up the folder if no piece was finished, so that a corrected scan can have it."""
        with suppress(OSError):
            if not any(_CHUNK.fullmatch(path.name) for path in self.folder.iterdir()):
                (self.folder / _MANIFEST).unlink()

    def tidy(self) -> None:
        """Remove what killed runs left half written. For when every piece is there."""
        _remove(self.folder, _UNFINISHED.fullmatch)


def was_begun_without(path: Any, variable: str) -> bool:
    """Whether a checkpoint lacks a variable that is newer than it, and can only go on without."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads(Path(path, _MANIFEST).expanduser().read_bytes())
        return variable not in stored["the variables"]
    return False


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint, but nothing that somebody else has put in its folder."""
    _remove(folder, lambda name: _CHUNK.fullmatch(name) or _UNFINISHED.fullmatch(name))
    with suppress(OSError):
        (folder / _MANIFEST).unlink()
        folder.rmdir()


def _remove(folder: Path, wanted: Callable[[str], object]) -> None:
    for path in list(folder.iterdir()):
        if wanted(path.name):
            with suppress(OSError):
                path.unlink()


def _reason(error: OSError) -> str:
    return error.strerror or str(error)


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _summary(values: Any) -> Any:
    """A short list itself; a long one in words that still tell it from any other."""
    if not isinstance(values, list | tuple | np.ndarray):
        return values
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        return values
    if array.size <= _SHOWN_VALUES:
        return array.tolist()
    digest = _digest(np.ascontiguousarray(array, "<f8"))
    return f"{array.size} values from {array.flat[0]:.6g} to {array.flat[-1]:.6g} (digest {digest})"


def _identity(task: Task, setup: Setup, grid: Grid, most: int) -> dict[str, Any]:
    """All that decides the numbers in a chunk, under names that a user knows."""
    settings = json.loads(setup.to_json())
    del settings["notes"]
    elements, particle = settings.pop("elements"), settings.pop("particle")
    settings |= {f"particle.{key}": value for key, value in particle.items()}
    names = [element.pop("name") for element in elements]
    settings["the ring"] = f"{len(names)} elements (digest {_digest(json.dumps(names).encode())})"
    for name, element in zip(names, elements, strict=True):
        settings |= {f"{name}.{key}": value for key, value in element.items()}
    identity = {
        "checkpoint format": _FORMAT,
        "the function": task.function,
        **{f"the option {name}": _summary(value) for name, value in task.options.items()},
        "the scan": ("a list of points in " if grid.is_list else "a grid of ")
        + str([*grid.values])
        + f", whose first {grid.columns} are points" * (0 < grid.columns < len(grid.values)),
        **{f"the scan of {name}": _summary(values) for name, values in grid.values.items()},
        **settings,
        "the turns": _summary(task.turns),
        "the variables": [variable.name for variable in task.variables],
        "samples a chunk": most,
    }
    return dict(json.loads(json.dumps(identity)))


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    return [
        f"{name} is {stored.get(name, 'absent')} there and {wanted.get(name, 'absent')} here"
        for name in wanted | stored
        if stored.get(name) != wanted.get(name)
    ]
