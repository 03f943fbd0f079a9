"""How the motion of a girder moves each element on it, to all orders.

Any number may be an array of samples. A term whose factor is the plain number 0 is left out, so a
girder that only rises changes ``dy`` alone, and a scan of it varies nothing else.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .elements import Element
from .elements.base import MOTIONS, cos_sin
from .numbers import Triple, Value, is_set

Quaternion = tuple[Value, Value, Value, Value]
Piece = tuple[Value, Value, Value]  # of the design path: length, turn about its own y, and tilt

_AT_THE_MIDDLE = 1e-9  # m


class Frame(NamedTuple):
    """A place on the design path, with its axes."""

    turn: Quaternion
    place: Triple


_START = Frame((1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


def _times(a: Value, b: Value) -> Value:
    for one, other in ((a, b), (b, a)):
        if type(one) is not np.ndarray and (one == 0 or one == 1):
            return other if one else 0.0
    return a * b


def _sum(*terms: Value) -> Value:
    kept = [term for term in terms if is_set(term)]
    return sum(kept[1:], kept[0]) if kept else 0.0


def _cross(a: Triple, b: Triple) -> Triple:
    x, y, z = (_sum(_times(a[i], b[j]), -_times(a[j], b[i])) for i, j in ((1, 2), (2, 0), (0, 1)))
    return x, y, z


def _added(a: Triple, b: Triple) -> Triple:
    return _sum(a[0], b[0]), _sum(a[1], b[1]), _sum(a[2], b[2])


def _product(later: Quaternion, earlier: Quaternion) -> Quaternion:
    u, v = later[1:], earlier[1:]
    parts = zip(u, v, _cross(u, v), strict=True)
    x, y, z = (_sum(_times(later[0], b), _times(earlier[0], a), c) for a, b, c in parts)
    return _sum(_times(later[0], earlier[0]), -_sum(*map(_times, u, v))), x, y, z


def _swing(turn: Quaternion, point: Triple) -> Triple:
    """How far a rotation moves a point. It is tiny beside the point, so it is kept apart."""
    once = _cross(turn[1:], point)
    parts = zip(once, _cross(turn[1:], once), strict=True)
    x, y, z = (2 * _sum(_times(turn[0], a), b) for a, b in parts)
    return x, y, z


def _rotated(turn: Quaternion, vector: Triple) -> Triple:
    return _added(vector, _swing(turn, vector))


def _inverse(turn: Quaternion) -> Quaternion:
    return turn[0], -turn[1], -turn[2], -turn[3]


def _about(axis: int, angle: Value) -> Quaternion:
    cosine, sine = cos_sin(0.5 * angle) if is_set(angle) else (1.0, 0.0)
    x, y, z = (sine if index == axis else 0.0 for index in range(3))
    return cosine, x, y, z


def _turn_of(roll: Value, pitch: Value, yaw: Value) -> Quaternion:
    return _product(_about(2, roll), _product(_about(0, pitch), _about(1, yaw)))


def _angles_of(turn: Quaternion) -> Triple:
    """Roll, pitch and yaw."""
    w, x, y, z = turn

    def angle(across: Value, a: Value, b: Value) -> Value:
        along = 1 - 2 * _sum(_times(a, a), _times(b, b))
        return np.arctan2(2 * across, along) if is_set(across) or np.any(along < 0) else 0.0

    rise = _sum(_times(y, z), _times(w, x))
    return (
        angle(_sum(_times(w, z), -_times(x, y)), x, z),
        np.arcsin(np.clip(2 * rise, -1, 1)) if is_set(rise) else 0.0,
        angle(_sum(_times(w, y), -_times(x, z)), x, y),
    )


def _along(frame: Frame, piece: Piece, share: Value) -> Frame:
    """The frame after this share of a piece of the path."""
    length, angle, plane = _times(share, piece[0]), _times(share, piece[1]), _about(2, piece[2])
    if not is_set(angle):
        return Frame(frame.turn, _added(frame.place, _rotated(frame.turn, (0.0, 0.0, length))))
    chord = _rotated(_about(1, angle / 2), (0.0, 0.0, length * np.sinc(angle / (2 * np.pi))))
    in_plane = _product(frame.turn, plane)
    turn = _product(in_plane, _product(_about(1, angle), _inverse(plane)))
    return Frame(turn, _added(frame.place, _rotated(in_plane, chord)))


def _frames(pieces: Sequence[Piece]) -> list[Frame]:
    """For each piece: how its axes see the girder's, and where it is from the girder's middle."""
    left, middle, frame, centres = sum(piece[0] for piece in pieces) / 2, _START, _START, []
    for piece in pieces:
        length = piece[0]
        thin = np.where(abs(left) < _AT_THE_MIDDLE, 0.5, left > 0)
        share = np.where(length > 0, np.clip(left / np.where(length > 0, length, 1), 0, 1), thin)
        middle, left = _along(middle, piece, share[()]), left - length
        turn, place = _along(frame, piece, 0.5)
        centres.append(Frame(_product(turn, _about(2, piece[2])), place))
        frame = _along(frame, piece, 1.0)
    back = (-middle.place[0], -middle.place[1], -middle.place[2])
    return [
        Frame(_product(_inverse(turn), middle.turn), _rotated(_inverse(turn), _added(place, back)))
        for turn, place in centres
    ]


_known_frames = lru_cache(maxsize=1024)(_frames)


def frames_on(pieces: Sequence[Piece]) -> list[Frame]:
    """One for each piece of the path under a girder, as ``carried`` takes it."""
    is_scanned = any(type(value) is np.ndarray for piece in pieces for value in piece)
    return _frames(pieces) if is_scanned else _known_frames(tuple(pieces))


def carried(element: Element, frame: Frame, motion: Mapping[str, Value]) -> dict[str, Any]:
    """The element's errors that a girder's ``motion`` changes, with their new values."""
    own = [getattr(element, name, 0.0) for name in MOTIONS]
    dx, dy, ds, *angles = (motion[name] for name in MOTIONS)
    turn = _turn_of(*angles)
    turn = (turn[0], *_rotated(frame.turn, turn[1:]))
    place = _added(frame.place, (own[0], own[1], own[2]))
    shifts = _added(_rotated(frame.turn, (dx, dy, ds)), _swing(turn, place))
    new = {n: _sum(a, b) for n, a, b in zip(MOTIONS[:3], own, shifts, strict=False) if is_set(b)}
    if any(map(is_set, angles)):
        turned = zip(
            MOTIONS[3:], own[3:], _angles_of(_product(turn, _turn_of(*own[3:]))), strict=True
        )
        new |= {name: now for name, was, now in turned if is_set(now) or is_set(was)}
    return {
        name: value if np.ndim(value) else float(value)
        for name, value in new.items()
        if hasattr(element, name)
    }
