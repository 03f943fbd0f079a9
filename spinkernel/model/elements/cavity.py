"""The RF cavity, which bunches the beam."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.lattice import stages as col
from ..numbers import NOT_NEGATIVE, Rule, is_set, setting
from ..particle import Beam
from .base import Drift, Stage, stage

_HARMONIC = Rule("a whole number, 1 or more", lambda h: (h >= 1) & (h == np.rint(h)), is_whole=True)


@dataclass(frozen=True)
class Cavity(Drift):
    """An RF cavity that bunches the beam, and does not accelerate it.

    It acts at its middle. A particle with ζ = 0 gains no energy, and the phase is the one that is
    stable on the ring's side of transition. With a voltage, the closed orbit has the momentum at
    which a turn takes the design's time. With none, the cavity is free space.

    Parameters
    ----------
    name : str
        Unique in its ring.
    voltage : float, optional
        The amplitude in V.
    harmonic : int, optional
        Its frequency is this multiple of the ring's ``f_rev``.
    length : float, optional
        In m.

    Examples
    --------
    >>> Cavity("CAV", 2e3).voltage
    2000.0
    """

    voltage: float = setting("V", 0.0, NOT_NEGATIVE)
    harmonic: int = setting("1", 1, _HARMONIC)

    def _stages(self, beam: Beam) -> list[Stage]:
        if not is_set(self.voltage):
            return super()._stages(beam)
        rf = {col.VOLTAGE: abs(beam.per_volt) * self.voltage, col.HARMONIC: self.harmonic}
        return [stage(col.CAVITY, {col.LENGTH: self.length} | rf)]
