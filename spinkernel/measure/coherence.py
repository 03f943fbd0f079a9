"""The spin tune's shifts with amplitude, and how long a beam's spins stay together."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..model.bunch import Bunch, is_a_beam, stored_bunch
from ..model.dynamics.decoherence import (
    RESONANCES,
    SHAPE_DOUBT,
    USUAL_BEAM,
    coherence_of,
    resonance_of,
    times_of,
)
from ..model.numbers import as_record
from ..model.setup import Setup
from ..scans.grid import Batch, Scan
from ..scans.results import add_note, count_where
from ..scans.runner import Checkpoint, Client
from ..scans.task import Advance, Arrays, Task, Variable
from .arguments import require_closed_orbit
from .guard import run

if TYPE_CHECKING:
    import xarray

SHIFTS = {"shift_x": "1/m", "shift_y": "1/m", "shift_s": "1", "shift_delta": "1"}
TIMES = ("coherence_time", "half_life")
_LOWER_LIMIT = (
    "Where is_lower_limit is true, the shifts are so small that terms of the next order may be "
    "larger. The times there are a lower limit, from a bound on those terms."
)


class SpinCoherence(Task):
    function = "spin_coherence"
    uses_spin = False

    def __init__(self, bunch: Bunch | None) -> None:
        self.bunch = None if bunch is None else as_record("bunch", Bunch, bunch)
        if self.bunch is not None and not is_a_beam(self.bunch):
            raise InputError(
                "this bunch has no emittance and no momentum_spread, so its spins never part"
            )
        units = SHIFTS | {"shift_x_err": "1/m", "shift_y_err": "1/m"}
        flags = [Variable("ok", dtype=np.bool_), Variable("resonance", dtype=np.int8)]
        if self.bunch is not None:
            units |= {name + ending: "s" for name in TIMES for ending in ("", "_err")}
            flags.append(Variable("is_lower_limit", dtype=np.bool_))
        self.variables = (*(Variable(*entry) for entry in units.items()), *flags)

    @property
    def options(self) -> dict[str, Any]:
        return {"bunch": self.bunch and stored_bunch(self.bunch)}

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        with np.errstate(all="ignore"):  # in the samples that have no orbit
            known = coherence_of(batch.setup)
            values = dict(zip(SHIFTS, (*known.shifts.shifts, known.shifts.by_delta), strict=True))
            values["shift_x_err"], values["shift_y_err"] = SHAPE_DOUBT * np.abs(
                known.shifts.on_shape
            )
            values["resonance"] = resonance_of(known, self.bunch or USUAL_BEAM)
            values["ok"] = (values["resonance"] == 0) & np.isfinite(known.shifts.shifts).all(axis=0)
            if self.bunch is not None:
                times, errors, values["is_lower_limit"] = times_of(known, self.bunch)
                for name, time, error in zip(TIMES, times, errors, strict=True):
                    values[name], values[f"{name}_err"] = time, error
        for name, value in values.items():
            out[name][:] = batch.flat(value.reshape(known.solved.shape))


def spin_coherence(
    setup: Setup,
    bunch: Bunch | None = None,
    *,
    scan: Scan = None,
    checkpoint: Checkpoint = None,
    client: Client = None,
) -> xarray.Dataset:
    """Find how the spin tune shifts with amplitude, and how long a beam stays polarised.

    With a cavity on, a particle's spin tune is off by ``shift_x``·Jx + ``shift_y``·Jy +
    ``shift_s``·δ̂², where J is the action of a betatron mode and δ̂ the amplitude of Δp/p. With none,
    it is off by ``shift_x``·Jx + ``shift_y``·Jy + ``shift_delta``·δ + ``shift_s``·δ² in each of its
    own turns. All of this comes from one turn of eleven particles.

    Parameters
    ----------
    setup : Setup
        A ring with ``orbit="closed"``, such as a lattice or ``cosy(optics=True)``.
    bunch : Bunch, optional
        A beam with emittances or a momentum spread, whose times are then given too. Its
        ``tune_spread`` comes on top of the ring's.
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
        ``shift_x`` and ``shift_y`` in 1/m, ``shift_s`` and ``shift_delta``. With a bunch also
        ``coherence_time`` and ``half_life``, in which the in-plane polarisation falls to 1/e and to
        a half, in s. ``is_lower_limit`` marks times that the next order may limit. The variables
        that end in ``_err`` say how much depends on the shape of the bends' soft ends. ``ok`` is
        false near a spin resonance, where the expansion fails. ``resonance`` is then 1 to 4 for
        ν = k + Qx, k − Qx, k + Qy and k − Qy, and 5 for an integer ν.

    Raises
    ------
    InputError
        If the orbit is fixed, if a cavity is on at transition, or if the bunch does not fit its
        bucket.

    Warns
    -----
    ResultWarning
        If any sample is near a spin resonance, which it names.

    Examples
    --------
    >>> import spinkernel as sk
    >>> ring = sk.cosy(optics=True, **{"CAV.voltage": 2e3})
    >>> beam = sk.Bunch(emittance_x=2e-7, emittance_y=2e-7, momentum_spread=5e-5)
    >>> print(f"{sk.spin_coherence(ring, beam).coherence_time:.0f} s")
    210 s
    """
    task = SpinCoherence(bunch)
    result = run(task, require_closed_orbit(setup, "spin_coherence"), scan, checkpoint, client)
    codes = result.variables["resonance"]
    counts = {
        name: count_where(codes, partial(np.equal, code))
        for code, name in enumerate(RESONANCES)
        if code
    }
    if named := "; ".join(f"in {count} it is {name}" for name, count in counts.items() if count):
        message = (
            f"{sum(counts.values())} of {codes.size} samples are too near a spin resonance for the "
            f"expansion (ok=False): {named}"
        )
        add_note(result, f"{message}.")
        warn(message)
    if task.bunch is not None and count_where(result.variables["is_lower_limit"], np.asarray):
        add_note(result, _LOWER_LIMIT)
    return result
