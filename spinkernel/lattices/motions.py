"""MAD-X's and xtrack's misalignments as our rigid motion, which is about a magnet's centre."""

import math
from collections.abc import Mapping

import numpy as np

from ..kernels.arrays import Floats

AT_ENTRY = ("DX", "DY", "DS", "DPHI", "DTHETA", "DPSI")
_ROUNDING = 1e-15  # of the largest part of a motion


def about_centre(
    errors: Mapping[str, float],
    length: float,
    angle: float = 0.0,
    tilt: float = 0.0,
    *,
    reverse: bool = False,
) -> dict[str, float]:
    """``dx``, ``dy``, ``ds``, ``roll``, ``pitch`` and ``yaw``, but for those that are 0.

    ``errors`` has any of ``AT_ENTRY``, which turn the magnet about the point of its design path
    that lies ``errors["ANCHOR"]`` behind its entry. ``angle`` and ``tilt`` are as in MAD-X. With
    ``reverse`` they are the real beam's, and the errors are of a sequence that runs against it.
    """
    dx, dy, ds, phi, theta, psi = (errors.get(name, 0.0) for name in AT_ENTRY)
    lever = length / 2 - errors.get("ANCHOR", 0.0)
    bent = angle * lever / length if length else angle / 2
    if "CURVATURE" in errors:  # a slice of a bend, or one of its faces
        bent = errors["CURVATURE"] * lever
    if reverse:  # their entry is our exit, and their x and z are our -x and -z
        dx, ds, phi, psi, lever, bent = -dx, -ds, -phi, -psi, -lever, -bent
    turn = _about(1, theta) @ _about(0, -phi) @ _about(2, psi)
    plane = _about(2, tilt if angle or bent else 0.0)
    halfway = plane @ _about(1, -bent / 2)
    centre = halfway[:, 2] * lever * np.sinc(bent / math.tau)
    axes = plane @ _about(1, -bent) @ (np.eye(3) if angle else plane.T)
    change = turn - np.eye(3)  # kept apart, so that no motion is exactly none
    shift, turn = axes.T @ (change @ centre + [dx, dy, ds]), np.eye(3) + axes.T @ change @ axes
    motion = dict(zip(("dx", "dy", "ds"), shift.tolist(), strict=True)) | {
        "roll": math.atan2(-turn[0, 1], turn[1, 1]),
        "pitch": math.asin(min(1, max(-1, turn[2, 1]))),
        "yaw": math.atan2(-turn[2, 0], turn[2, 2]),
    }
    noise = _ROUNDING * max(map(abs, motion.values()))
    return {name: value for name, value in motion.items() if abs(value) > noise}


def _about(axis: int, angle: float) -> Floats:
    matrix, (i, j) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[i, i] = matrix[j, j] = math.cos(angle)
    matrix[j, i], matrix[i, j] = math.sin(angle), -math.sin(angle)
    return matrix
