"""Checking the arguments that the tracking measurements share."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import AccuracyError, InputError
from ..model.numbers import NOT_NEGATIVE, Triple, checked_array, checked_count
from ..model.setup import Setup, checked_setup
from ..scans.grid import Batch
from ..scans.memory import require_memory

LAST_TURN = 10**13  # where rounding the spin tune alone costs some 3 mrad of in-plane phase
_DEFAULT_INTERVALS = 1000
_BYTES_PER_POINT = 100  # of the working arrays


def checked_spin(spin: ArrayLike) -> Triple:
    """Three finite numbers, not all zero. The length is kept: it is the polarisation."""
    vector = checked_array("spin", spin)
    if vector.shape != (3,):
        raise InputError(f"spin must have three components (x, y, z), not the shape {vector.shape}")
    if not vector.any():
        raise InputError("spin must not be the zero vector: give a direction such as (0, 0, 1)")
    x, y, z = vector.tolist()
    return x, y, z


def initial_spin(batch: Batch, spin: Triple) -> Triple:
    """``spin``, with its in-plane part turned to the scanned azimuth if there is one."""
    if batch.spin_azimuth is None:
        return spin
    in_plane = math.hypot(spin[0], spin[2])
    if not in_plane:
        raise InputError(f"spin_azimuth is scanned, but spin = {spin} has no in-plane part")
    return in_plane * np.cos(batch.spin_azimuth), spin[1], in_plane * np.sin(batch.spin_azimuth)


def turn_numbers(turns: ArrayLike, points: int | None) -> NDArray[Any]:
    """The turns to report: integers if all are whole."""
    given = checked_array("turns", turns, NOT_NEGATIVE)
    if given.ndim > 1 or not given.size:
        raise InputError(f"turns must be a count or a list of turns, not of shape {given.shape}")
    if given.max() > LAST_TURN:
        raise AccuracyError(
            f"turns must be at most {LAST_TURN:.0e}, not {given.max():.6g}: beyond that, rounding "
            "the spin tune to a float spoils the spin's in-plane phase"
        )
    if given.ndim and points is not None:
        raise InputError("points goes with a count of turns: leave it out with a list of turns")
    numbers = given if given.ndim else _evenly_spaced(float(given), points)
    whole = numbers.astype(np.int64)
    return whole if (whole == numbers).all() else numbers


def whole_turns(turns: ArrayLike, points: int | None, what: str) -> NDArray[Any]:
    """The same for ``what`` is reported at whole turns only. The points of a count are rounded."""
    numbers = turn_numbers(turns, points)
    if np.ndim(turns) == 0:
        numbers = np.unique(np.rint(numbers).astype(np.int64))
    if numbers.dtype.kind == "f":
        raise InputError(f"{what} reported at whole turns")
    return numbers


def require_closed_orbit(setup: Setup, function: str) -> Setup:
    """``setup``, if its orbit answers to errors."""
    if checked_setup(setup).orbit != "closed":
        raise InputError(
            f"this setup holds its orbit fixed: {function} needs orbit='closed', on a ring with "
            "its optics such as a lattice or cosy(optics=True)"
        )
    return setup


def _evenly_spaced(last: float, points: int | None) -> NDArray[np.float64]:
    if points is None and not last:
        return np.zeros(1)
    intervals = _intervals(last) if points is None else checked_count("points", points, 2) - 1
    require_memory(intervals * _BYTES_PER_POINT, f"{intervals + 1} points", "ask for fewer")
    # Whole and fractional parts apart, so that a point that is a whole turn comes out as one.
    steps = np.arange(intervals + 1.0)
    quotient, remainder = divmod(last, intervals)
    numbers = steps * quotient + steps * remainder / intervals
    numbers[-1] = last
    return numbers


def _intervals(last: float) -> int:
    """As many as keep the points on whole turns, unless that leaves too few."""
    fewest = min(int(last), _DEFAULT_INTERVALS // 10) or 1
    even = (n for n in range(_DEFAULT_INTERVALS, fewest - 1, -1) if last % n == 0)
    return next(even, _DEFAULT_INTERVALS)
