"""The judge of electric rings: the Lorentz force and Thomas-BMT with the EDM, in Cartesian frames.

It shares no code with the package. The ring bends towards -x, and elements are rigid bodies. The
potential is 0 outside them and on an aligned element's design path.

Ends are hard, and are integrated as the limit of a thin layer. An electric end has only the
longitudinal field of its step in potential, so it refracts. A magnetic end has what Maxwell's
equations demand to second order in the distance from the axis.

Inside, momenta are in mc, time is ct, and fields are qE/mc² and qB/mc, both in 1/m. Nothing that
leads out of the ring's plane is added to a large number, so tiny rotations about x and z keep their
digits. The rotation about y is good to about 1e-14 rad a turn.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy.constants import c as LIGHT
from scipy.constants import e as CHARGE
from scipy.constants import hbar as HBAR
from scipy.integrate import DOP853

from tests.judges.geometry import Motion, along, transfer_matrices, tunes_of

KINDS = ("BEND", "EQUAD", "QUADRUPOLE", "REGION", "DRIFT")
STAGES, WEIGHTS = np.ascontiguousarray(DOP853.A), np.ascontiguousarray(DOP853.B)  # eighth order
NODES = np.append(DOP853.C[1:], 1.0)


@dataclass(frozen=True)
class Element:
    """One of ``KINDS``. A REGION holds uniform stray fields, given by their integrals.

    A thin electric field would have an infinite potential. So a straight element's field may reach
    over a ``span`` other than its length, about the same middle; with neither, that is 1 m.
    """

    name: str
    kind: str
    length: float
    strength: float = 0.0  # the angle, or K1L
    index: float = 0.0  # in the mid-plane the radial field falls as r^-(1 + index)
    magnetic: float = 0.0  # the share of the bending that a uniform vertical B does
    e: tuple = (0.0, 0.0, 0.0)  # V; the potential is 0 at the middle
    b: tuple = (0.0, 0.0, 0.0)  # T·m
    motion: Motion = Motion()
    field_error: float = 0.0  # of E and B alike
    span: float | None = None

    @property
    def angle(self):
        return self.strength if self.kind == "BEND" else 0.0

    @property
    def field_length(self):
        return self.length if self.kind == "BEND" else self.span or self.length or 1.0

    @cached_property
    def frames(self):
        """Seen from the middle: the entry, the two faces of the field, and the exit."""
        paths = -self.length, -self.field_length, self.field_length, self.length
        return [along(path / 2, math.copysign(1, path) * self.angle / 2) for path in paths]


@numba.njit(cache=True)
def _dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@numba.njit(cache=True)
def _cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@numba.njit(cache=True)
def _mix(m, a, n, b):
    return m * a[0] + n * b[0], m * a[1] + n * b[1], m * a[2] + n * b[2]


@numba.njit(cache=True)
def _between_plates(field, h, n, x, y, z):
    """The potential and field of a bend, by Laplace's equation to tenth order in y."""
    radius = math.hypot(1 + h * x, h * z)  # over the design's
    log = math.log1p(h * (2 * x + h * (x * x + z * z)) / (radius + 1))
    potential = field / h * (-math.expm1(-n * log) / n if n else log)
    radial, vertical = -field * math.exp(-(1 + n) * log), 0.0
    term = field * h * n * math.exp(-(2 + n) * log) * y / 2  # the potential's next, over y
    for k in range(2, 12, 2):
        potential += term * y
        radial += term * y * (n + k) * h / radius
        vertical -= term * k
        term *= -(((n + k) * h * y / radius) ** 2) / ((k + 1) * (k + 2))
    return potential, (radial * (1 + h * x) / radius, vertical, radial * h * z / radius)


@numba.njit(cache=True)
def _fields(r, h, plates, index, e_gradient, b_gradient, e, b):
    """The electric and the magnetic potential, and E and B."""
    x, y, z = r
    potential = e_gradient * (x * x - y * y) / 2 - _dot(e, r)
    e = _mix(1.0, e, e_gradient, (-x, y, 0.0))
    if plates:
        bending = _between_plates(plates, h, index, x, y, z)
        potential, e = potential + bending[0], _mix(1.0, e, 1.0, bending[1])
    magnetic = b[0] * x + b[1] * y + b_gradient * x * y
    return potential, magnetic, e, _mix(1.0, b, b_gradient, (y, x, 0.0))


@numba.njit(cache=True)
def _rates(rates, state, field, G, eta, step):
    """The rates of the rows: position, momentum, three spins and time.

    With ``step`` = 0 they are per metre of design path. With ±1 they are per thickness of an end
    in the plane z = 0, across which the field rises or falls as z grows.
    """
    r, p = (state[0, 0], state[0, 1], state[0, 2]), (state[1, 0], state[1, 1], state[1, 2])
    gamma, h, uniform = math.sqrt(1 + _dot(p, p)), field[0], field[6]
    v = p[0] / gamma, p[1] / gamma, p[2] / gamma
    potential, magnetic, e, b = _fields(r, *field)
    if step:
        # The last term is that of a dipole's -y²/2 B'', taken along the slanted path.
        slant = step * (uniform[0] * r[0] + uniform[1] * r[1]) / p[2]
        size = uniform[0] ** 2 + uniform[1] ** 2
        slant *= (uniform[0] * p[0] + uniform[1] * p[1]) / size if size else 0.0
        e = 0.0, 0.0, -step * potential
        b = _mix(-step * uniform[2] / 2, (r[0], r[1], 0.0), step, (0.0, 0.0, magnetic))
        b = _mix(1.0, b, slant, (uniform[0], uniform[1], 0.0))
        time, moving = 1 / v[2], 0.0
    else:
        tangent = -h * r[2], 0.0, 1 + h * r[0]
        time = moving = _dot(tangent, tangent) / _dot(v, tangent)
    v_b, lean = _cross(v, b), gamma / (gamma + 1)
    omega = _mix(G + 1 / gamma, b, -G * lean * _dot(v, b), v)
    omega = _mix(1.0, omega, -G - 1 / (gamma + 1), _cross(v, e))
    edm = _mix(1.0, _mix(1.0, e, 1.0, v_b), -lean * _dot(v, e), v)
    omega = _mix(time, omega, time * eta / 2, edm)
    rates[0, 0], rates[0, 1], rates[0, 2] = _mix(moving, v, 0.0, v)
    rates[1, 0], rates[1, 1], rates[1, 2] = _mix(time, e, time, v_b)
    for row in range(2, 5):
        spin = state[row, 0], state[row, 1], state[row, 2]
        rates[row, 0], rates[row, 1], rates[row, 2] = _cross(spin, omega)
    rates[5, 0] = moving


@numba.njit(cache=True)
def _integrate(state, distance, count, given):
    rates, trial, h = np.zeros((len(WEIGHTS), 6, 3)), state.copy(), distance / count
    for _ in range(count):
        for stage in range(len(WEIGHTS)):
            _rates(rates[stage], trial, *given)
            weights = STAGES[stage + 1] if stage + 1 < len(WEIGHTS) else WEIGHTS
            for i in range(6):
                for j in range(3):
                    # Relative to the first rate, so that the weights' rounding has no say.
                    change = 0.0
                    for earlier in range(1, stage + 1):
                        change += weights[earlier] * (rates[earlier, i, j] - rates[0, i, j])
                    trial[i, j] = state[i, j] + h * (NODES[stage] * rates[0, i, j] + change)
        state = trial.copy()
    return state


def _into(state, origin, axes):
    state[0] -= origin
    state[:5] = state[:5] @ axes


def _out_of(state, origin, axes):
    state[:5] = state[:5] @ axes.T
    state[0] += origin


def _drift_to_plane(state):
    time = -state[0, 2] / state[1, 2]
    state[0] += time * state[1]
    state[0, 2] = 0.0
    state[5, 0] += time * math.sqrt(1 + state[1] @ state[1])


@dataclass(frozen=True)
class Turn:
    """One turn, in the beam's own frame: z along it, y up and x to its left."""

    orbits: np.ndarray  # x, px, y, py at the start and behind each element, as the beam meets them
    matrix: np.ndarray  # the spin's rotation
    period: float  # s

    @property
    def rotation(self):
        """The spin's rotation vector, in rad. It loses digits near half a revolution."""
        m = self.matrix
        sine = np.array([m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]]) / 2
        angle = math.atan2(np.linalg.norm(sine), (np.trace(m) - 1) / 2)
        return sine / np.sinc(angle / math.pi)

    @property
    def slope(self):
        """dS_y/dt in 1/s for a spin along z, from the smooth curve through whole turns."""
        return -self.rotation[0] / self.period


@dataclass(frozen=True)
class ElectricJudge:
    """A beam: by default, protons at the magic momentum.

    A ``backwards`` beam starts at the same place, and meets the last element first. The ring and
    its errors are still given in the forward frame. ``flip_magnets`` reverses the magnetic field
    of bends and quadrupoles, and not that of regions.
    """

    mass: float = 938.27208816  # MeV
    G: float = 1.79284734463
    momentum: float | None = None  # MeV/c, outside all fields
    charge: float = 1.0
    spin: float = 0.5
    edm: float = 0.0  # e·cm
    backwards: bool = False
    flip_magnets: bool = False
    phase_step: float = 0.02  # rad of bending, focusing or precession

    @property
    def p(self):
        return 1 / math.sqrt(self.G) if self.momentum is None else self.momentum / self.mass

    @property
    def eta(self):
        return 2e4 * self.mass * CHARGE * self.edm / (self.charge * HBAR * LIGHT * self.spin)

    def _field(self, element):
        """The arguments of ``_fields``."""
        scale, per_volt = (1 + element.field_error) / element.field_length, self.charge / self.mass
        sign, beta = -1 if self.flip_magnets else 1, self.p / math.hypot(1, self.p)
        strengths = np.zeros(len(KINDS))
        strengths[KINDS.index(element.kind)] = scale * self.p * element.strength
        bend, electric, magnetic = strengths[:3]
        e = scale * per_volt / 1e6 * np.array(element.e, float)
        b = scale * per_volt / 1e6 * LIGHT * np.array(element.b, float)
        b[1] += sign * bend * element.magnetic
        h, plates = element.angle / element.field_length, bend * beta * (1 - element.magnetic)
        return h, plates, float(element.index), electric * beta, sign * magnetic, (*e,), (*b,)

    def _end(self, state, field, step, place):
        """Cross a face, in that face's frame. ``place`` is its z in a straight element."""
        sense, (b_x, b_y, _) = math.copysign(1, state[1, 2]), field[6]
        # The -y²/2 B'' of a dipole's end also moves the path sideways, outside the potential.
        size = b_x * b_x + b_y * b_y
        height = (b_x * state[0, 0] + b_y * state[0, 1]) ** 2 / size if size else 0.0
        shift = step * sense * height / 2 * np.array([b_y, -b_x, 0])
        if step == sense:
            state[0] += shift / state[1, 2]
        state[0, 2] = place
        state = _integrate(state, sense, 1, (field, self.G, self.eta, step))
        state[0, 2] = 0.0
        if step != sense:
            state[0] += shift / state[1, 2]
        return state

    def _in_field(self, element, state, sense):
        field, body = self._field(element), (element.motion.shift, element.motion.axes)
        first, last = element.frames[1:3][:: int(sense)]
        length = element.field_length
        place = 0.0 if element.angle else sense * length / 2
        if element.angle:
            precession = 1 + abs(self.G * element.magnetic) * math.hypot(1, self.p)
            phase = abs(element.angle) * max(precession, math.sqrt(2 + abs(element.index)))
        else:
            phase = math.sqrt(abs(element.strength) * length)
        _into(state, *body)
        _into(state, *first)
        _drift_to_plane(state)
        state = self._end(state, field, sense, -place)
        _out_of(state, *first)
        count = 2 + int(phase / self.phase_step)
        state = _integrate(state, sense * length, count, (field, self.G, self.eta, 0.0))
        _into(state, *last)
        state = self._end(state, field, -sense, place)
        _out_of(state, *last)
        _out_of(state, *body)
        return state

    def through(self, element, orbit):
        """x, px, y, py behind the element, the spin's rotation matrix and the time taken."""
        x, px, y, py = orbit
        sense = -1.0 if self.backwards else 1.0
        momentum = self.p * np.array([px, py, math.sqrt(1 - px * px - py * py)])
        facing = np.array([sense, 1, sense])
        state = np.array([[x, y, 0], momentum, *np.eye(3), np.zeros(3)]) * facing
        start, end = element.frames[::3][:: int(sense)]
        _out_of(state, *start)
        if element.strength or any(element.e) or any(element.b):
            state = self._in_field(element, state, sense)
        _into(state, *end)
        _drift_to_plane(state)
        (x, y, _), (px, py, _), *spins = state[:5] * facing
        return np.array([x, px / self.p, y, py / self.p]), np.array(spins).T, state[5, 0] / LIGHT

    def turn(self, ring, orbit):
        """The ``Turn`` that starts at ``orbit``."""
        orbits, matrix, period = [np.array(orbit, float)], np.eye(3), 0.0
        for element in ring[::-1] if self.backwards else ring:
            assert not element.magnetic or self.backwards == self.flip_magnets, "flip the magnets"
            orbit, rotation, time = self.through(element, orbits[-1])
            orbits.append(orbit)
            matrix, period = rotation @ matrix, period + time
        return Turn(np.array(orbits), matrix, period)

    def closed(self, ring):
        """The ``Turn`` on the closed orbit, which is refined until only rounding is left."""
        turn, best = self.turn(ring, np.zeros(4)), np.full(2, np.inf)
        for attempt in range(20):
            start = turn.orbits[0]
            miss = turn.orbits[-1] - start
            sizes = np.abs(miss).reshape(2, 2).max(axis=1)  # each plane has its own rounding
            if sizes.max() < 1e-12 and ((sizes >= best / 4) | (sizes < 1e-30)).all():
                return turn
            best = np.minimum(best, sizes)
            if attempt % 4 == 0:
                moved = [self.turn(ring, start + d).orbits[-1] for d in 1e-7 * np.eye(4)]
                jacobian = (np.array(moved) - turn.orbits[-1]).T / 1e-7 - np.eye(4)
            turn = self.turn(ring, start - np.linalg.solve(jacobian, miss))
        raise AssertionError("no closed orbit")

    def tunes(self, ring):
        """Qx and Qy with their whole parts, about the closed orbit."""
        start = self.closed(ring).orbits[0]
        return tunes_of(transfer_matrices(lambda orbit: self.turn(ring, orbit).orbits, start))
