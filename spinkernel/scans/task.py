"""What a measurement must tell the runner."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .grid import Batch

Arrays = dict[str, NDArray[Any]]
# Takes the share of the batch that was just finished; the shares add up to at most 1.
Advance = Callable[[float], None]


class Variable(NamedTuple):
    name: str
    unit: str = "1"
    dtype: type = np.float64
    per_turn: bool = False  # or whatever else the task's last dimension is
    per_particle: bool = False


class Along(NamedTuple):
    """A last dimension of places in the ring, in place of the turns."""

    dimension: str
    names: list[str]
    s: list[float]  # m


class Task(ABC):
    """A picklable measurement. A sample's result must not depend on the rest of its batch."""

    function: str  # the public function, which with `options` repeats the call
    variables: tuple[Variable, ...]
    turns: NDArray[Any] | None = None  # the last dimension of the `per_turn` variables
    along: Along | None = None
    particles: int | None = None  # the size of the dimension in front of that
    uses_spin: bool = True
    # So many samples share a SIMD block and take as long as one. 1 if a sample fills blocks itself.
    samples_in_step: int = 8
    # Whether its NumPy work outweighs its kernels, so that a benchmark shows Python threads to pay.
    gains_from_threads: bool = False
    calls_user_code: bool = False  # which need not be safe on several threads

    @property
    def options(self) -> dict[str, Any]:
        """The function's arguments other than setup and scan, as JSON data."""
        return {}

    def time_of(self, turns: NDArray[Any], f_rev: NDArray[Any]) -> NDArray[Any]:
        """The seconds that its ``turns`` stand for, in rings of this revolution frequency."""
        return turns / f_rev

    @abstractmethod
    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        """Write each variable's C-contiguous array, with the samples on its first axis."""

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        """The shape of one sample's value."""
        labels = self.turns if self.along is None else self.along.names
        last = (len(labels),) if variable.per_turn and labels is not None else ()
        return (self.particles or 0, *last) if variable.per_particle else last

    @property
    def bytes_per_sample(self) -> int:
        return sum(np.dtype(v.dtype).itemsize * math.prod(self.shape_of(v)) for v in self.variables)

    def allocate(self, samples: int) -> Arrays:
        """Room for so many samples."""
        return {v.name: np.empty((samples, *self.shape_of(v)), v.dtype) for v in self.variables}
