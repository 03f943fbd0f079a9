"""The spin, turn by turn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import one_of
from ..kernels.table import Floats
from ..model.drive import drive_of
from ..model.numbers import Triple
from ..model.ring import part_of_turn, rotate
from ..model.setup import Setup, beam
from ..scans.grid import Batch, Scan
from ..scans.results import BY_FLOQUET
from ..scans.runner import Checkpoint, Client, run
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import checked_spin, initial_spin, turn_numbers
from .engines import METHODS, project, require_precision

if TYPE_CHECKING:
    import xarray

SPIN = ("spin_x", "spin_y", "spin_z")

_FRACTIONAL_BYTES = 2**25  # of rotation vectors at a time


class _Track(Task):
    function = "track"
    variables = (
        *(Variable(name, per_turn=True) for name in SPIN),
        Variable(BY_FLOQUET, dtype=np.bool_),
    )
    turns: Any

    def __init__(self, turns: ArrayLike, points: int | None, spin: ArrayLike, method: str) -> None:
        self.turns = turn_numbers(turns, points)
        self.is_count = np.ndim(turns) == 0
        self.spin = checked_spin(spin)
        self.method = one_of("method", method, METHODS)

    @property
    def options(self) -> dict[str, Any]:
        turns = {"turns": self.turns.tolist() if not self.is_count else self.turns[-1].item()}
        points = {"points": self.turns.size} if self.is_count and self.turns.size > 1 else {}
        return turns | points | {"spin": self.spin, "method": self.method}

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive, spin = drive_of(batch.setup), initial_spin(batch, self.spin)
        table = drive.table(batch.shape, drive.into_frame(spin), drive.laboratory_axes())
        whole = self.turns.astype(np.int64)
        require_precision(table, int(whole.max()))
        outputs = [out[name] for name in SPIN]
        if (np.diff(whole) > 0).all():
            projected = project(table, whole, outputs, self.method, advance)
        else:
            distinct, order = np.unique(whole, return_inverse=True)
            tracked = [np.empty((table.shape[1], distinct.size)) for _ in SPIN]
            projected = project(table, distinct, tracked, self.method, advance)
            for source, output in zip(tracked, outputs, strict=True):
                source.take(order, axis=1, out=output, mode="clip")
        out[BY_FLOQUET][:] = projected.by_floquet
        for output, component in zip(outputs, spin, strict=True):
            output[:, whole == 0] = batch.flat(component)[:, None]
        if self.turns.dtype.kind == "f":
            _finish_turns(batch, outputs, self.turns - whole)


def _finish_turns(batch: Batch, outputs: list[Floats], fractions: Floats) -> None:
    """Carry the spin of each whole turn through the elements that its fraction has reached."""
    elements, particles = batch.setup.elements[:-1], beam(batch.setup)
    partial = np.flatnonzero(fractions)
    step = max(1, _FRACTIONAL_BYTES // (len(outputs[0]) * 24 * (len(elements) + 8)))
    for first in range(0, partial.size, step):
        points = partial[first : first + step]
        fraction = fractions[points].reshape(-1, *(1 for _ in batch.shape))
        x, y, z = (output[:, points].T.reshape(-1, *batch.shape) for output in outputs)
        turned: Triple = rotate(part_of_turn(elements, particles, fraction), (x, y, z))
        for output, component in zip(outputs, turned, strict=True):
            output[:, points] = component.reshape(points.size, -1).T


def track(
    setup: Setup,
    turns: ArrayLike,
    *,
    points: int | None = None,
    spin: ArrayLike = (0, 0, 1),
    method: str = "auto",
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> "xarray.Dataset":
    """``spin_x``, ``spin_y`` and ``spin_z`` along the last dimension, ``turn``.

    ``turns`` is a list of turn numbers, or a count with ``points`` evenly spaced from turn 0 (by
    default at most 1001). A fractional turn has passed the elements that it has reached.
    ``method`` is ``"turns"``, ``"floquet"``, or ``"auto"`` for the cheaper valid one; the
    coordinate ``method`` says which ran.

    >>> from spinkernel import cosy
    >>> fill = track(cosy(edm=1e-20), 750_000_000, points=3)
    >>> fill.time.values.round(), fill.spin_y.values.round(4), fill.attrs["method"]
    (array([   0.,  500., 1000.]), array([0.    , 0.0021, 0.0043]), 'floquet')
    """
    return run(_Track(turns, points, spin, method), setup, scan, checkpoint, client)
