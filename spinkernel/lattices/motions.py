"""Other codes' misalignments as our rigid motion, which is about a magnet's centre, and back."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..kernels.arrays import Floats
from ..model.elements.base import MOTIONS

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
    centre, axes = _centre(lever, bent, angle, tilt)
    change = turn - np.eye(3)  # kept apart, so that no motion is exactly none
    shift, turn = axes.T @ (change @ centre + [dx, dy, ds]), np.eye(3) + axes.T @ change @ axes
    return _motion(shift, turn)


def at_entry(
    motion: Mapping[str, float], length: float, angle: float, tilt: float
) -> dict[str, float]:
    """MAD-X's ``AT_ENTRY`` for our motion: the inverse of ``about_centre``."""
    centre, axes = _centre(length / 2, angle / 2, angle, tilt)
    shift, turn = _parts(motion)
    change = axes @ (turn - np.eye(3)) @ axes.T
    theta, phi, psi = _angles_yxz(np.eye(3) + change)
    values = (*(axes @ shift - change @ centre).tolist(), phi, theta, psi)
    return _without_noise(dict(zip(AT_ENTRY, values, strict=True)))


def of_bmad(
    offsets: Sequence[float], turns: Sequence[float], length: float, angle: float, tilt: float
) -> dict[str, float]:
    """Our motion for Bmad's offsets, and its x_pitch, y_pitch and roll.

    Those are in the frame before a bend's ``tilt``, and a bend rolls about its chord.
    """
    plane = _about(2, tilt)
    change = _about(1, turns[0]) @ _about(0, -turns[1]) @ _about(2, turns[2]) - np.eye(3)
    shift = plane.T @ offsets + _by_rolling(turns[2], length, angle)
    return _motion(shift, np.eye(3) + plane.T @ change @ plane)


def for_bmad(
    motion: Mapping[str, float], length: float, angle: float, tilt: float
) -> dict[str, float]:
    """The inverse of ``of_bmad``, by Bmad's names."""
    (shift, turn), plane = _parts(motion), _about(2, tilt)
    turns = _angles_yxz(np.eye(3) + plane @ (turn - np.eye(3)) @ plane.T)
    offsets = plane @ (shift - _by_rolling(turns[2], length, angle))
    names = ("x_offset", "y_offset", "z_offset", "x_pitch", "y_pitch", "roll")
    return _without_noise(dict(zip(names, (*offsets.tolist(), *turns), strict=True)))


def _by_rolling(roll: float, length: float, angle: float) -> Floats:
    """How far the middle of an arc moves as it rolls about its chord."""
    sagitta = 2 * length / angle * math.sin(angle / 4) ** 2 if angle else 0.0
    return sagitta * np.array([-2 * math.sin(roll / 2) ** 2, math.sin(roll), 0.0])


def _centre(lever: float, bent: float, angle: float, tilt: float) -> tuple[Floats, Floats]:
    """The place and the axes of a magnet's centre, as seen from so far in front of it."""
    plane = _about(2, tilt if angle or bent else 0.0)
    halfway = plane @ _about(1, -bent / 2)
    axes = plane @ _about(1, -bent) @ (np.eye(3) if angle else plane.T)
    return halfway[:, 2] * lever * np.sinc(bent / math.tau), axes


def _motion(shift: Floats, turn: Floats) -> dict[str, float]:
    angles = {
        "roll": math.atan2(-turn[0, 1], turn[1, 1]),
        "pitch": math.asin(min(1, max(-1, turn[2, 1]))),
        "yaw": math.atan2(-turn[2, 0], turn[2, 2]),
    }
    return _without_noise(dict(zip(("dx", "dy", "ds"), shift.tolist(), strict=True)) | angles)


def _parts(motion: Mapping[str, float]) -> tuple[Floats, Floats]:
    """The inverse of ``_motion``."""
    dx, dy, ds, roll, pitch, yaw = (motion.get(name, 0.0) for name in MOTIONS)
    return np.array([dx, dy, ds]), _about(2, roll) @ _about(0, pitch) @ _about(1, yaw)


def _angles_yxz(turn: Floats) -> tuple[float, float, float]:
    """Those about y, −x and z, in the order in which MAD-X and Bmad multiply them."""
    rise = math.asin(min(1, max(-1, turn[1, 2])))
    return math.atan2(turn[0, 2], turn[2, 2]), rise, math.atan2(turn[1, 0], turn[1, 1])


def _without_noise(motion: dict[str, float]) -> dict[str, float]:
    noise = _ROUNDING * max(map(abs, motion.values()))
    return {name: value for name, value in motion.items() if abs(value) > noise}


def _about(axis: int, angle: float) -> Floats:
    matrix, (i, j) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[i, i] = matrix[j, j] = math.cos(angle)
    matrix[j, i], matrix[i, j] = math.sin(angle), -math.sin(angle)
    return matrix
