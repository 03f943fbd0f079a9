"""The resonance curve: the amplitude of the driven oscillation against the detuning."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.drive import ALONG_AXIS, drive_of
from ..model.numbers import checked_count
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch
from ..scans.runner import run
from ..scans.task import Advance, Arrays, Task, Variable
from .averaging import averaged_motion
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


def resonance_width(setup: Setup, *, points: int = 41) -> "WidthFit":
    """Track the driven oscillation at so many detunings, and fit a Lorentz curve to its amplitude.

    ``width`` (full, at half maximum) and ``centre`` (the detuning of the peak) are in Hz at unit
    amplification, and ``q_factor`` is the precession frequency over the width. The setup's own
    detuning is replaced by the scan.

    >>> from spinkernel import cosy
    >>> round(resonance_width(cosy(wf_angle=np.pi / 2)).width.n, 6)
    0.448751
    """
    from ..fits.lorentz import fit_resonance_curve

    points = checked_count("points", points, 5)
    drive = drive_of(checked_setup(setup))
    width = abs(drive.kick) * drive.sin_tilt * drive.f_rev / math.tau
    if not width or not drive.orbit.has_axis:
        raise InputError(
            "this setup has no resonance: the driver is off, or it lies along the stable axis, or "
            "there is no such axis. Set wf_angle, edm or chi1"
        )
    scan = {"detuning": np.linspace(-_REACH, _REACH, points) * width}
    return fit_resonance_curve(run(_ResonanceCurve(), setup, scan), setup)
