"""The design orbit's bends, which must add up to one turn in either sense."""

import cmath
import dataclasses
import math

from ...errors import InputError
from .rows import Row, Twiss

_NO_ANGLE = 1e-12  # rad: users give a steering multipole ANGLE=1e-20, so that the frame goes on
_CLOSED, _NEARLY_CLOSED, _OPEN = 1e-7, 1e-6, 1e-2  # rad
_COARSE = 1e-7  # a rounding, from which on the angles are made to add up
_TEN_DIGITS = 1e-9  # rad: what MAD-X's usual format may leave of a turn


def upright(normal: float, skew: float, poles: int) -> tuple[float, float]:
    """The strength and the tilt of the normal magnet that has these two components."""
    if not skew:
        return normal, 0.0
    return math.hypot(normal, skew), -2 * math.atan2(skew, normal) / poles


def design_bend(row: Row) -> tuple[float, float]:
    """How far the design orbit turns, and the tilt of its plane."""
    if row.kind not in ("SBEND", "RBEND", "MULTIPOLE"):
        return 0.0, 0.0
    if row.kind != "MULTIPOLE" or row.by_xtrack:
        angle, lean = row["ANGLE"], 0.0
    else:  # MAD-X's design orbit follows a multipole's dipole field
        angle, lean = upright(row.cells.get("ANGLE") or row["K0L"], row["K0SL"], poles=2)
    if not angle or (abs(angle) < _NO_ANGLE and not row.length):
        return 0.0, 0.0
    return angle, row["TILT"] + lean


def one_turn(twiss: Twiss, source: str) -> tuple[list[Row], bool, list[str]]:
    """The rows with their design angles, whether they turn clockwise, and notes."""
    rows = twiss.rows
    total = _total(rows)
    turn = math.copysign(math.tau, total)
    blur = twiss.rounding * 5 * math.tau if twiss.rounding >= _COARSE else 0.0
    if abs(total - turn) > max(blur, _CLOSED) and any(map(_hides_its_angle, rows)):
        rows = _as_the_orbit_shows(twiss, total, turn, source)
        total = _total(rows)
    elif 1e-12 < abs(total - turn) <= max(blur, _TEN_DIGITS):
        return _scaled(rows, turn / total), turn > 0, []
    if abs(total - turn) > _OPEN:
        raise InputError(
            f"the bends in {source} add up to {total:.6g} rad: one whole turn, ±2π, is needed"
        )
    note = f"The table's bends differ from a full turn by {total - turn:.2g} rad."
    return rows, turn > 0, [note] if abs(total - turn) > _NEARLY_CLOSED else []


def _total(rows: list[Row]) -> float:
    return math.fsum(angle * math.cos(tilt) for angle, tilt in map(design_bend, rows))


def _with_angle(row: Row, angle: float) -> Row:
    """A thick bend whose field is its design's stays so."""
    follows = row.length and row.cells.get("K0L") == row.cells.get("ANGLE")
    return dataclasses.replace(
        row, cells=row.cells | {"ANGLE": angle} | ({"K0L": angle} if follows else {})
    )


def _scaled(rows: list[Row], factor: float) -> list[Row]:
    angles = (0.0 if row.cells.get("K0SL") else design_bend(row)[0] for row in rows)
    return [_with_angle(r, a * factor) if a else r for r, a in zip(rows, angles, strict=True)]


def _hides_its_angle(row: Row) -> bool:
    """MAD-X writes ANGLE = 0 for a multipole, whatever its angle is."""
    if row.kind != "MULTIPOLE" or row.by_xtrack or row.cells.get("ANGLE"):
        return False
    return bool(row["K0L"]) and not row["K0SL"]


def _as_the_orbit_shows(twiss: Twiss, total: float, turn: float, source: str) -> list[Row]:
    """A thin bend kicks the orbit by as much as its field differs from its angle."""
    offset, explained = twiss.momentum_ratio - 1, False
    for focuses in (True, False):  # MAD-X's option THIN_FOC
        rows = [
            _with_angle(row, _angle_shown(row, offset, focuses)) if _hides_its_angle(row) else row
            for row in twiss.rows
        ]
        found = _total(rows)
        if abs(found - turn) < min(0.01 * abs(total - turn), _NEARLY_CLOSED):
            return _scaled(rows, turn / found)
        explained |= abs(found - total) < 0.01 * abs(total - turn)
    if explained or abs(total - turn) <= _NEARLY_CLOSED:
        return twiss.rows
    raise InputError(
        f"the fields of the thin bends in {source} add up to {total:.9g} rad, not to one turn. "
        "MAD-X does not write a multipole's ANGLE, and other errors hide it in the orbit: read "
        "the sequence itself with read_lattice"
    )


def _angle_shown(row: Row, offset: float, focuses: bool) -> float:
    (x, px, y, py), (_, px_out, _, py_out) = row.orbit.tolist()
    back, field = cmath.exp(-1j * row["TILT"]), row["K0L"]
    place, kick = complex(x, y) * back, complex(px_out - px, py_out - py) * back * (1 + offset)
    higher = sum(
        complex(row.cells.get(f"K{n}L", 0), row.cells.get(f"K{n}SL", 0))
        * place**n
        / math.factorial(n)
        for n in (1, 2, 3)
    )
    extent = row.cells.get("LRAD") if focuses else None
    weak = field * place.real / extent if extent else 0.0
    angle = (kick.real + field * (1 - offset) + higher.real) / (1 - weak)
    return angle if abs(angle) > 1e-3 * abs(field) else _NO_ANGLE / 2
