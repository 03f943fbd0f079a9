"""Arrays that are read or computed only where they are indexed, for results beyond memory."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from ..errors import InputError
from ..kernels.arrays import Integers
from .checkpoint import Store
from .pieces import Piece
from .task import Variable

_SAMPLES_AT_ONCE = 2**18


class _Lazy(BackendArray):
    """xarray reduces any indexing to one list of positions for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, indexing.VectorizedIndexer):
            return self._indexed(key.tuple)  # the adapter fails on an empty, backward slice
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._indexed)

    def _indexed(self, key: tuple[Any, ...]) -> NDArray[Any]:
        positions = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part) % size
            for part, size in zip(key, self.shape, strict=True)
        ]
        values = self.outer([np.atleast_1d(axis) for axis in positions])
        return values.reshape([axis.size for axis in positions if axis.ndim])

    def outer(self, positions: list[Integers]) -> NDArray[Any]:
        """The values at every combination of the positions."""
        raise NotImplementedError

    def wrapped(self) -> Any:
        """As the data of a Dataset's variable. Assigning to it changes a copy in memory."""
        indexed: Any = indexing.LazilyIndexedArray(self)
        return indexing.CopyOnWriteArray(indexed)


class Stored(_Lazy):
    """A variable in the chunk files of a finished checkpoint."""

    def __init__(
        self, store: Store, pieces: Sequence[Piece], shape: tuple[int, ...], variable: Variable
    ) -> None:
        self._store, self._pieces, self._variable, self._samples = store, pieces, variable, shape
        self._starts = np.array([piece.start for piece in pieces])
        self._last: tuple[int, Any] = (-1, None)  # reading row by row stays in one chunk
        self.shape, self.dtype = (*shape, *store.task.shape_of(variable)), np.dtype(variable.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (-1, None)}

    def outer(self, positions: list[Integers]) -> NDArray[Any]:
        rank = len(self._samples)
        axes, own = positions[:rank] or [np.zeros(1, np.int64)], positions[rank:]
        sizes = [axis.size for axis in axes]
        values = np.empty((math.prod(sizes), *(axis.size for axis in own)), self.dtype)
        is_whole = all(map(np.array_equal, own, map(np.arange, self.shape[rank:])))
        for first in range(0, len(values) if values.size else 0, _SAMPLES_AT_ONCE):
            out = values[first : first + _SAMPLES_AT_ONCE]
            places = np.unravel_index(np.arange(first, first + len(out)), sizes)
            indices = [axis[place] for axis, place in zip(axes, places, strict=True)]
            samples = np.atleast_1d(np.ravel_multi_index(indices, self._samples or (1,)))
            owners = np.searchsorted(self._starts, samples, side="right") - 1
            for low, high in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(out)]):
                rows = samples[low:high] - self._starts[owners[low]]
                chunk = self._chunk(int(owners[low]))
                out[low:high] = chunk[rows] if is_whole else chunk[np.ix_(rows, *own)]
        return values.reshape([axis.size for axis in positions])

    def _chunk(self, number: int) -> Any:
        held, values = self._last
        if held != number:
            values = self._store.read(self._pieces[number], self._variable)
            if values is None:
                raise InputError(
                    f"this result is read from the checkpoint {self._store.folder}, where a chunk "
                    "is now missing or damaged: run the scan again to mend it"
                )
            self._last = (number, values)
        return values


class Elementwise(_Lazy):
    """``function`` of arrays or lazy arrays that have one rank and broadcast."""

    def __init__(self, function: Callable[..., Any], dtype: Any, *operands: Any) -> None:
        self._function, self._operands = function, operands
        self.shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        self.dtype = np.dtype(dtype)

    def outer(self, positions: list[Integers]) -> NDArray[Any]:
        parts = []
        for operand in self._operands:
            own = [p if n > 1 else p[:1] * 0 for p, n in zip(positions, operand.shape, strict=True)]
            parts.append(
                operand.outer(own) if isinstance(operand, _Lazy) else operand[np.ix_(*own)]
            )
        return np.asarray(self._function(*parts), self.dtype)
