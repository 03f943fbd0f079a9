"""The resonance curve: the amplitude of the driven oscillation against the detuning."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.description import as_it_stands, driver
from ..model.dynamics.rf_drive import ALONG_AXIS, drive_of
from ..model.dynamics.rf_frequency import frequency_of
from ..model.numbers import checked_count
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch
from ..scans.task import Advance, Arrays, Task, Variable
from .averaging import averaged_motion
from .guard import run
from .oscillations import Run, whole_oscillations

if TYPE_CHECKING:
    from ..fits.lorentz import WidthFit

_REACH = 3.0  # widths on either side of the resonance


class _ResonanceCurve(Task):
    function = "resonance_width"
    variables = (Variable("amplitude"), Variable("amplitude_err"), Variable("frequency", "rad/s"))

    def fill(self, batch: Batch, out: Arrays, advance: Advance) -> None:
        drive = drive_of(batch.setup)
        motion = averaged_motion(batch, drive)
        fit = whole_oscillations(batch, drive, motion, Run(None, None, None), ALONG_AXIS, advance)
        out["amplitude"][:], out["amplitude_err"][:] = fit.amplitude, fit.amplitude_err
        out["frequency"][:] = fit.frequency * batch.flat(drive.f_rev)


def resonance_width(setup: Setup, *, points: int = 41) -> WidthFit:
    """Measure the width of the spin resonance.

    This tracks the driven oscillation at detunings up to three widths on either side of the
    resonance, and fits a Lorentz curve to its amplitude. The setup's own ``detuning`` is ignored,
    and an ``rf_frequency`` only chooses the nearest resonance.

    Parameters
    ----------
    setup : Setup
        The ring with its RF driver, for instance from `cosy`.
    points : int, default 41
        How many detunings to track, at least 5.

    Returns
    -------
    WidthFit
        ``width`` is the full width at half maximum and ``centre`` is the detuning of the peak,
        both in Hz at unit amplification. ``height`` is the amplitude at the peak, and
        ``q_factor`` is the precession frequency over the width. Each has a value ``.n`` and an
        error ``.s``.

    Raises
    ------
    InputError
        If there is no resonance: the driver is off, or lies along the stable axis.

    Examples
    --------
    >>> import numpy as np, spinkernel as sk
    >>> fit = sk.resonance_width(sk.cosy(wf_angle=np.pi / 2))
    >>> print(f"{fit.width.n:.6f} Hz")
    0.448751 Hz
    """
    from ..fits.lorentz import fit_resonance_curve

    points = checked_count("points", points, 5)
    setup = as_it_stands(checked_setup(setup))  # so that no knob adds to the scanned detuning
    if driver(setup).rf_frequency is not None:
        nearest = frequency_of(setup, setup.spin_tune).harmonic
        setup = setup.replace(rf_frequency=None, harmonic=nearest)
    drive = drive_of(setup)
    width = abs(drive.kick) * drive.sin_tilt * drive.f_rev / math.tau
    if not width or not drive.orbit.has_axis:
        raise InputError(
            "this setup has no resonance: the driver is off, or it lies along the stable axis, or "
            "there is no such axis. Set wf_angle, edm or chi1"
        )
    scan = {"detuning": np.linspace(-_REACH, _REACH, points) * width}
    return fit_resonance_curve(run(_ResonanceCurve(), setup, scan), setup)
