"""The linear optics about the closed orbit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..model.dynamics.one_turn import solution
from ..model.dynamics.optics import ALONG, NEEDED, OF_RING, optics_of
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import require_closed_orbit
from .closed_orbit import along_ring
from .guard import run

if TYPE_CHECKING:
    import xarray

_IN_METRES = ("beta_x", "beta_y", "dispersion_x", "dispersion_y")


class _Twiss(Task):
    function = "twiss"
    variables = (
        *(Variable(name, "m" if name in _IN_METRES else "1", per_turn=True) for name in ALONG),
        *map(Variable, OF_RING),
    )
    uses_spin = False

    def __init__(self, setup: Setup) -> None:
        self.along = along_ring(setup)

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        solved = solution(batch.setup, NEEDED)
        rings, is_direct = solved.findings.shape[1], solved.shape == batch.shape
        along = [
            out[name] if is_direct else np.empty((rings, out[name].shape[1])) for name in ALONG
        ]
        with np.errstate(all="ignore"):  # in the samples that have no orbit
            of_ring = optics_of(solved, along)
        for name, values in of_ring.items():
            out[name][:] = batch.flat(values.reshape(solved.shape))
        for name, values in zip(() if is_direct else ALONG, along, strict=False):
            out[name].reshape(*batch.shape, -1)[:] = values.reshape(*solved.shape, -1)


def twiss(
    setup: Setup, *, scan: Scan = None, checkpoint: Checkpoint = None, client: Client = None
) -> xarray.Dataset:
    """Find the linear optics about the closed orbit of a ring with all its errors.

    A cavity that is on sets the orbit's momentum and the synchrotron tune. All else is the optics
    at that momentum with the cavity off. Dispersions and chromaticities are per δ = Δp/p, where
    MAD-X has them per ``PT``. In a coupled ring, x and y stand for the two normal modes, and β and
    α are Edwards and Teng's, as in MAD-X.

    Parameters
    ----------
    setup : Setup
        A ring with ``orbit="closed"``, such as a lattice or ``cosy(optics=True)``.
    scan : dict of 1-D arrays, or pandas.DataFrame, optional
        Settings to vary, by name and in their own units. A dict gives every combination, with a
        dimension for each setting. A DataFrame gives one sample a row, along ``point``.
        ``[frame, {…}]`` crosses the rows with the grid.
    checkpoint : str or path, optional
        A folder that keeps finished chunks, so that the same call resumes after an interruption.
    client : dask.distributed.Client, optional
        A cluster on which to compute the scan. By default it runs here, on all cores.

    Returns
    -------
    xarray.Dataset
        At each exit, along ``element``: ``beta_x`` in m, ``alpha_x``, ``phase_x`` in turns,
        ``dispersion_x`` in m and ``dispersion_px``, and the same in y. For the ring: ``tune_x``,
        ``tune_y``, ``chromaticity_x``, ``chromaticity_y``, ``compaction``, ``slip_factor`` and
        ``synchrotron_tune``, which is 0 with no cavity on. ``ok`` and ``orbit_fault`` are as from
        `closed_orbit`.

    Examples
    --------
    >>> import spinkernel as sk
    >>> optics = sk.twiss(sk.cosy(optics=True))
    >>> print(f"{optics.tune_x:.4f} {optics.chromaticity_x:.3f} {optics.beta_x.max():.1f} m")
    3.6200 -3.979 27.8 m
    """
    setup = require_closed_orbit(setup, "twiss").split_arcs()
    return run(_Twiss(setup), setup, scan, checkpoint, client)
