"""What ``scan=`` means: its samples, their shape, and cutting them into chunks."""

import hashlib
import json
import math
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.description import batched, units_and_rules
from ..model.elementwise import as_numpy
from ..model.numbers import FINITE, Value
from ..model.setup import Setup
from .columns import checked_axis, checked_columns
from .slabs import slabs

if TYPE_CHECKING:
    import pandas

Scan: TypeAlias = "Mapping[str, ArrayLike] | pandas.DataFrame | Sequence[Any] | None"

SPIN_AZIMUTH = "spin_azimuth"
_ENDS = np.array([0, -1])


class Chunk(NamedTuple):
    """A box of samples that is also the run from ``start`` to ``stop`` in flat order."""

    start: int
    stop: int
    box: tuple[slice, ...]


class Batch(NamedTuple):
    """The samples of one chunk: a setup whose scanned settings broadcast to ``shape``."""

    setup: Setup
    shape: tuple[int, ...]
    spin_azimuth: Floats | None
    first: int  # its first sample's place in the whole scan

    def each(self, value: Value) -> Any:
        """``flat``, but a number where all samples share it, which is quicker to compute with."""
        if type(value) is np.ndarray:
            return self.flat(value) if value.ndim else value[()]
        return as_numpy(value)

    def flat(self, value: Value) -> Any:
        """One entry a sample."""
        value = np.asarray(value)
        return (value if value.shape == self.shape else np.broadcast_to(value, self.shape)).reshape(
            -1
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """Checked scan values: an outer product, whose first factor may be a list of points."""

    values: dict[str, Floats]
    units: dict[str, str]
    columns: int = 0  # so many of the first settings change together, along `point`

    @property
    def is_list(self) -> bool:
        return 0 < self.columns == len(self.values)

    @cached_property
    def axes(self) -> dict[str, int]:
        """Along which dimension each setting changes."""
        shared = max(self.columns - 1, 0)
        return {name: max(place - shared, 0) for place, name in enumerate(self.values)}

    @cached_property
    def description(self) -> str:
        """As JSON, for a result's attributes."""
        return json.dumps({"settings": list(self.values), "is_list": self.is_list})

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return ("point",) * bool(self.columns) + tuple(self.values)[self.columns :]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple({self.axes[name]: v.size for name, v in self.values.items()}.values())

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ends(self) -> dict[str, Floats]:
        """The first and the last value of each setting of the ring."""
        return {name: values[_ENDS] for name, values in self.values.items() if name != SPIN_AZIMUTH}

    @property
    def digest(self) -> str:
        """Tells this scan from any other, and from a part of it."""
        whole = hashlib.sha256(repr((list(self.values), self.shape)).encode())
        for values in self.values.values():
            whole.update(values.astype("<f8").tobytes())
        return whole.hexdigest()[:16]

    def chunks(self, most: int) -> Iterator[Chunk]:
        """Cover the samples in order, with at most so many in a chunk."""
        start = 0
        for box in slabs(self.shape, most):
            stop = start + math.prod(part.stop - part.start for part in box)
            yield Chunk(start, stop, box)
            start = stop

    def batch(self, setup: Setup, box: tuple[slice, ...] | None = None) -> Batch:
        """The samples of a box, by default all. Settings stay as small as broadcasting allows."""
        if not self.values:
            return Batch(setup, (), None, 0)
        is_whole, box = box is None, box or tuple(slice(0, size) for size in self.shape)
        if self.is_list:
            arrays = [values[box[0]] for values in self.values.values()]
            arrays = arrays if is_whole else [*map(np.ascontiguousarray, arrays)]
        else:
            arrays = [
                values[box[axis]].reshape((1,) * axis + (-1,) + (1,) * (len(box) - axis - 1))
                for values, axis in zip(self.values.values(), self.axes.values(), strict=True)
            ]
            arrays[: self.columns] = map(np.ascontiguousarray, arrays[: self.columns])
        settings = dict(zip(self.values, arrays, strict=True))
        azimuth = settings.pop(SPIN_AZIMUTH, None)
        first = sum(part.start * math.prod(self.shape[i + 1 :]) for i, part in enumerate(box))
        shape = tuple(part.stop - part.start for part in box)
        return Batch(batched(setup, settings), shape, azimuth, first)


_ONE_SAMPLE = Grid({}, {})


def _parts_of(scan: Any) -> tuple[Any, Mapping[Any, Any]]:
    """Its table of points, if it has one, and its grid."""
    table = getattr(sys.modules.get("pandas"), "DataFrame", ())
    if isinstance(scan, table):
        return scan, {}
    if isinstance(scan, Mapping):
        return None, scan
    if isinstance(scan, list | tuple):
        if len(scan) == 2 and isinstance(scan[0], table) and isinstance(scan[1], Mapping):
            return scan[0], scan[1]
        kinds = ", ".join(type(part).__name__ for part in scan[:3]) + ", …" * (len(scan) > 3)
        given = f"a {type(scan).__name__} [{kinds}]"
    else:
        given = f"a {type(scan).__name__}"
    raise InputError(
        "scan must be a mapping of settings to 1-D arrays, or a pandas.DataFrame of points, or "
        f"[DataFrame, mapping] to cross the two, not {given}"
    )


def grid_of(setup: Setup, scan: Scan) -> Grid:
    """Check a user's scan against a setup."""
    if scan is None:
        return _ONE_SAMPLE
    frame, axes = _parts_of(scan)
    columns = [] if frame is None else [str(name) for name in frame]
    names = [*columns, *map(str, axes)]
    if not (names if frame is None else columns):
        raise InputError("the scan is empty: name at least one setting, or leave scan out")
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"the scan has more than one column named {repeated[0]!r}")
    settings = [name for name in names if name != SPIN_AZIMUTH]
    rules = units_and_rules(setup, settings, also=[SPIN_AZIMUTH]) | {SPIN_AZIMUTH: ("rad", FINITE)}
    values = checked_columns(frame, {name: rules[name][1] for name in columns}) if columns else {}
    values |= {name: checked_axis(name, axes[name], rules[name][1]) for name in axes}
    for name, array in values.items():
        if array.ndim != 1:
            raise InputError(f"the scan of {name} must be 1-D, not of shape {array.shape}")
        if not array.size:
            raise InputError(f"the scan of {name} is empty: give at least one value")
    return Grid(values, {name: rules[name][0] for name in names}, len(columns))
