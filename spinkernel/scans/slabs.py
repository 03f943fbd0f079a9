"""Walking through an array that may be larger than memory."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

Box = tuple[slice, ...]


def slabs(shape: Sequence[int], most: int) -> Iterator[Box]:
    """Boxes of at most so many entries that cover ``shape``, in C order."""
    if not shape:
        yield ()
    elif all(shape):
        cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most)
        pieces = math.ceil(shape[cut] / (most // math.prod(shape[cut + 1 :])))
        step = math.ceil(shape[cut] / pieces)
        whole = tuple(slice(0, size) for size in shape[cut + 1 :])
        for leading in np.ndindex(*shape[:cut]):
            for low in range(0, shape[cut], step):
                part = slice(low, min(low + step, shape[cut]))
                yield (*(slice(i, i + 1) for i in leading), part, *whole)
