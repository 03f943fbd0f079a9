"""What a fill shows that starts in the ring's plane, and how that depends on the parameters.

A point has the vector (x, z), whose length is the driven rate times the polarisation P. A fill at
the phase φ rises with the slope x cos φ + z sin φ. The map has the ``bending`` 1/P², a ``decay``
and perhaps a fading. A fill has an ``offset``, and a point with three phases a ``drift``.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from .from_frequency import STEP, decay_limits
from .motion import spin, vertical
from .nested import Fills, Model, Parameters

FADING = ("fading2", "fading3")  # y falls further by these powers of the time


class Motion(NamedTuple):
    """A free spin turns at the point's whole rate, and a locked one at the part that it sees."""

    is_locked: bool
    detuning: float  # rad/s


@dataclass(frozen=True)
class RiseCurve:
    motion: Motion
    is_angle: bool  # whether the angle out of the plane is measured, or else y
    phase: Floats  # a column, with a row for each fill
    has_drift: Any  # the same
    duration: float

    def __call__(self, at: Parameters, time: Floats) -> tuple[Floats, dict[str, Any]]:
        cosine, sine = np.cos(self.phase), np.sin(self.phase)
        along = at["x"] * cosine + at["z"] * sine
        across = (at["z"] * cosine - at["x"] * sine) * (not self.motion.is_locked)
        powers = {n: (time / self.duration) ** p for p, n in enumerate(FADING, 2) if n in at}
        fading = np.exp(-sum(at[name] * power for name, power in powers.items()))
        drifted = at["offset"] + at["drift"] * self.has_drift * time
        seen = self._angle if self.is_angle else self._vertical
        values, slopes = seen(at | {"along": along, "across": across}, time, fading, drifted)
        if self.motion.is_locked:
            slopes["across"] = 0.0
        slopes |= {name: -slopes["size"] * power for name, power in powers.items()}
        return values, slopes | {
            "x": slopes["along"] * cosine - slopes["across"] * sine,
            "z": slopes["along"] * sine + slopes["across"] * cosine,
            "drift": slopes["offset"] * self.has_drift * time,
        }

    def _vertical(self, at: Parameters, time: Floats, fading: Any, drifted: Floats) -> Any:
        """y, and its derivatives. That by ``size`` is for a factor on the rise."""
        along, across, decay, detuning = (
            at["along"],
            at["across"],
            at["decay"],
            self.motion.detuning,
        )
        squared = along * along + across * across
        square, step = at["bending"] * squared, STEP / self.duration

        def rise(square: Floats, decay: float) -> tuple[Floats, Floats, Any]:
            first, second = vertical(square, decay, detuning, time)
            return (along * first + across * second) * fading, first, second

        values, first, second = rise(square, decay)
        wider = step * (np.sqrt(square) + 1 / self.duration)
        bent = (rise(square + wider, decay)[0] - values) / wider
        return values + drifted, {
            "along": first * fading + 2 * at["bending"] * along * bent,
            "across": second * fading + 2 * at["bending"] * across * bent,
            "bending": squared * bent,
            "decay": (rise(square, decay + step)[0] - values) / step,
            "offset": 1.0,
            "size": values,
        }

    def _angle(self, at: Parameters, time: Floats, fading: Any, drifted: Floats) -> Any:
        """The same for the angle, in which the offset is still one of y."""
        given = {name: at[name] for name in ("along", "across", "decay")}

        def parts(**changed: Any) -> tuple[Floats, Floats]:
            y, in_plane = spin(**given | changed, detuning=self.motion.detuning, time=time)
            return y * fading + drifted, in_plane

        (y, in_plane), step = parts(), STEP / self.duration
        values, per_y = np.arctan2(y, in_plane), in_plane / (y * y + in_plane * in_plane + 1e-300)
        slopes = {
            n: (np.arctan2(*parts(**{n: x + step})) - values) / step for n, x in given.items()
        }
        return values, slopes | {"offset": per_y, "size": per_y * (y - drifted)}


def rise_model(fills: Fills, curve: RiseCurve, shared: tuple[str, ...], start: Parameters) -> Model:
    """It fits a fading if the ``start`` has one, and a decay for each point if that has so many.

    No step turns a spin by more than half a radian, and a polarisation is at most 1.
    """
    own = ("decay",) * np.ndim(start["decay"])
    shared += tuple(name for name in ("decay", *FADING) if name in start and name not in own)
    ends = fills.ends

    def limits(at: Parameters) -> dict[str, tuple[Any, Any]]:
        bending, reach = at["bending"], 0.5 / (ends * math.sqrt(at["bending"]))
        return dict.fromkeys(FADING, (-0.5, 0.5)) | {
            "offset": (-0.1, 0.1) if curve.is_angle else (-2.0, 2.0),
            "x": (-reach, reach),
            "z": (-reach, reach),
            "bending": (max(1 - bending, -bending / 2), min(bending, 1e4 - bending)),
            "decay": decay_limits(at["decay"], curve.duration),
        }

    return Model(curve, ("offset",), ("x", "z", "drift", *own), shared, limits)
