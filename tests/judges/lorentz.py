"""The judge: the Lorentz force and Thomas-BMT, integrated through fields given in space.

It shares no code and no approximation with the package. Frames are Cartesian, a misaligned magnet
is a rigid body, its ends are soft, and the closed orbit is found by Newton's method. Fields are
qB/p in 1/m, and the ring bends towards -x as in MAD-X.

A field rises as (1 + tanh(d / gap)) / 2 with the distance d from its face, so that MAD-X's
FINT·HGAP is gap / 4. Such an end also moves the orbit sideways by (π gap)² / 24ρ, which MAD-X
leaves out. A bend's dipole field solves Maxwell's equations exactly. Gradients solve them to second
order in the distance from the axis, and a steerer's end has only its longitudinal field.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from scipy.spatial.transform import Rotation

from tests.judges.geometry import Motion, about, along, transfer_matrices, tunes_of

KINDS = ("SBEND", "QUADRUPOLE", "SOLENOID", "KICKER", "DRIFT", "SEXTUPOLE", "HKICKER", "VKICKER")
THIN = 1e-5  # m between the faces of a magnet without length; its ends then make the field


@dataclass(frozen=True)
class Magnet:
    """``motion`` moves it about its middle, in place of ``dx``, ``dy``, ``roll`` and ``pitch``."""

    name: str
    kind: str
    length: float
    strength: float = 0.0  # ANGLE, K1L, KSI, K2L, HKICK, or VKICK (also for a KICKER)
    e1: float = 0.0
    e2: float = 0.0
    tilt: float = 0.0  # by design: the frame follows
    dx: float = 0.0
    dy: float = 0.0
    roll: float = 0.0  # about the tangent at the entry, as MAD-X's DPSI
    pitch: float = 0.0  # about x at the centre
    motion: Motion | None = None  # in the tilted axes, if there is a tilt
    field_error: float = 0.0
    k1l: float = 0.0  # a bend's gradient, which follows its arc
    gap: float | None = None  # its own, 4 FINT·HGAP, which the hard-edged limits leave as it is

    @property
    def angle(self):
        return self.strength if self.kind == "SBEND" else 0.0

    def frame(self, share):
        """The design frame's origin and axes, part of the way along, in the entry's frame."""
        return along(share * self.length, share * self.angle)

    @cached_property
    def placement(self):
        """The origin and axes of the magnet's own entry frame, in the design's."""
        centre, centre_axes = self.frame(0.5)
        if self.motion is None:
            pitch = centre_axes @ about("x", self.pitch) @ centre_axes.T
            origin = np.array([self.dx, self.dy, 0]) + centre - pitch @ centre
            return origin, about("z", self.roll) @ pitch
        assert not (self.dx or self.dy or self.roll or self.pitch), "give all errors in the motion"
        axes = centre_axes @ self.motion.axes @ centre_axes.T
        return centre_axes @ self.motion.shift + centre - axes @ centre, axes

    @cached_property
    def faces(self):
        """A point on the entry face and its inward normal, then those of the exit face."""
        end, end_axes = self.frame(1)
        half = np.array([0, 0, 0 if self.length else THIN / 2])
        inward = about("y", -self.e1)[:, 2], -end_axes @ about("y", self.e2)[:, 2]
        return np.array([-half, inward[0], end + half, inward[1]])


@numba.njit(cache=True)
def _bend_field(k, k1, h, faces, gap, into, out, x, y, z):
    # An analytic function of distance + i·height solves Maxwell's equations.
    first, last = cmath.tanh(complex(into, y) / gap), cmath.tanh(complex(out, y) / gap)
    ends_x = k / 2 * (first.imag * faces[1, 0] + last.imag * faces[3, 0])
    ends_z = k / 2 * (first.imag * faces[1, 2] + last.imag * faces[3, 2])
    body_y = k / 2 * (first.real + last.real)
    if k1 == 0:
        return (0.0, body_y, 0.0), (ends_x, 0.0, ends_z)
    a, b = math.tanh(into / gap), math.tanh(out / gap)
    level = k1 * (a + b) / 2
    rise_x = k1 * ((1 - a * a) * faces[1, 0] + (1 - b * b) * faces[3, 0]) / (2 * gap)
    rise_z = k1 * ((1 - a * a) * faces[1, 2] + (1 - b * b) * faces[3, 2]) / (2 * gap)
    radius = math.hypot(1 + h * x, h * z)  # over the design's
    outward_x, outward_z = (1 + h * x) / radius, h * z / radius
    offset = (2 * x + h * (x * x + z * z)) / (radius + 1)
    body_y += level * (offset - h * y * y / (2 * radius))
    ends_y = -y * y * (rise_x * outward_x + rise_z * outward_z)
    return (
        (level * y * outward_x, body_y, level * y * outward_z),
        (ends_x + offset * y * rise_x, ends_y, ends_z + offset * y * rise_z),
    )


@numba.njit(cache=True)
def _field(kind, k, k1, h, faces, gap, x, y, z):
    """The body's field at a point, and the part that only the ends have."""
    into = (x - faces[0, 0]) * faces[1, 0] + (z - faces[0, 2]) * faces[1, 2]
    out = (x - faces[2, 0]) * faces[3, 0] + (z - faces[2, 2]) * faces[3, 2]
    if kind == 0:
        return _bend_field(k, k1, h, faces, gap, into, out, x, y, z)
    a, b = math.tanh(into / gap), math.tanh(out / gap)
    level, rise = k * (a + b) / 2, k * (b * b - a * a) / (2 * gap)
    if kind == 1:
        return (level * y, level * x, 0.0), (0.0, 0.0, rise * x * y)
    if kind == 2:
        return (0.0, 0.0, level), (-rise * x / 2, -rise * y / 2, 0.0)
    if kind == 5:
        potential = (x * x - y * y / 3) * y / 2
        return (level * x * y, level * (x * x - y * y) / 2, 0.0), (0.0, 0.0, rise * potential)
    if kind == 6:
        return (0.0, -level, 0.0), (0.0, 0.0, -rise * y)
    return (level, 0.0, 0.0), (0.0, 0.0, rise * x)


@numba.njit(cache=True)
def _off_axis(k, faces, gap, place):
    """A solenoid's −B''r²/4. The orbit is spared it: of third order there, it grows as 1/gap."""
    curvature = 0.0
    for face in (0, 2):
        a = math.tanh(((place - faces[face]) * faces[face + 1]).sum() / gap)
        curvature -= k * a * (1 - a * a) / gap**2
    return -curvature * (place[0] ** 2 + place[1] ** 2) / 4


@numba.njit(cache=True)
def _cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@numba.njit(cache=True)
def _mix(m, a, n, b):
    return m * a[0] + n * b[0], m * a[1] + n * b[1], m * a[2] + n * b[2]


@numba.njit(cache=True)
def _rates(rates, state, kind, k, k1, h, faces, gap, G, gamma, eta, felt):
    """d/ds of the rows: position, direction and three spins."""
    u = state[1, 0], state[1, 1], state[1, 2]
    body, ends = _field(kind, k, k1, h, faces, gap, state[0, 0], state[0, 1], state[0, 2])
    rates[0, 0], rates[0, 1], rates[0, 2] = u
    rates[1, 0], rates[1, 1], rates[1, 2] = _cross(u, _mix(1.0, body, 1.0, ends))
    b = _mix(1.0, body, felt, ends)
    if kind == 2:
        b = b[0], b[1], b[2] + felt * _off_axis(k, faces, gap, state[0])
    parallel = b[0] * u[0] + b[1] * u[1] + b[2] * u[2]
    omega = _mix(1 + G * gamma, b, -G * (gamma - 1) * parallel, u)
    omega = _mix(1.0, omega, eta / 2 * math.sqrt(gamma * gamma - 1), _cross(u, b))
    for row in range(2, 5):
        spin = state[row, 0], state[row, 1], state[row, 2]
        rates[row, 0], rates[row, 1], rates[row, 2] = _cross(spin, omega)


@numba.njit(cache=True)
def _runge_kutta(state, steps, given):
    trial, rates, total = state.copy(), state.copy(), state.copy()
    for h in steps:
        for stage in range(4):
            _rates(rates, trial, *given)
            weight, reach = (1.0, 2.0, 2.0, 1.0)[stage], (0.5, 0.5, 1.0, 0.0)[stage]
            for i in range(5):
                for j in range(3):
                    total[i, j] = weight * rates[i, j] + (total[i, j] if stage else 0.0)
                    if stage == 3:
                        state[i, j] += h / 6 * total[i, j]
                    trial[i, j] = state[i, j] + reach * h * rates[i, j]
    return state


@dataclass(frozen=True)
class Judge:
    """``blind`` names kinds of magnet whose end fields steer the orbit but not the spin."""

    mass: float = 1875.612793
    G: float = -0.14298727202056769
    momentum: float = 970.0
    eta: float = 0.0
    gap: float = 0.002
    blind: tuple = ()

    def through(self, magnet, orbit):
        """x, px, y, py at the exit, and the spin's rotation matrix."""
        x, px, y, py = orbit
        state = np.array([[x, y, 0], [px, py, math.sqrt(1 - px**2 - py**2)], *np.eye(3)])
        tilt, (end, end_axes) = about("z", magnet.tilt), magnet.frame(1)
        state = state @ tilt
        if magnet.strength or magnet.k1l:
            state = self._in_field(magnet, state)
        state[0] -= end
        state = state @ end_axes @ tilt.T
        x, y, _ = state[0] - state[1] * state[0, 2] / state[1, 2]
        return np.array([x, state[1, 0], y, state[1, 1]]), state[2:].T

    def _in_field(self, magnet, state):
        assert magnet.length or magnet.kind not in ("SBEND", "SOLENOID"), "it needs a length"
        (origin, axes), faces = magnet.placement, magnet.faces
        gap, length = magnet.gap or self.gap, magnet.length or THIN
        margin = 14 * gap
        state[0] -= origin
        state = state @ axes
        assert magnet.kind != "SBEND" or abs(state[0, 1]) < gap, "the orbit hits the poles"
        state[0] -= ((state[0] - faces[0]) @ faces[1] / (state[1] @ faces[1]) + margin) * state[1]
        gamma = math.hypot(self.momentum, self.mass) / self.mass
        if length > 2 * margin:
            size = abs(magnet.strength) + abs(magnet.k1l)
            count = 50 + int(200 * size * (1 + abs(self.G) * gamma))
            edge = np.full(224, margin / 112)
            steps = np.concatenate([edge, np.full(count, (length - 2 * margin) / count), edge])
        else:
            steps = np.full(448, (length + 2 * margin) / 448)
        scale = (1 + magnet.field_error) / length
        strengths = (scale * magnet.strength, scale * magnet.k1l, magnet.angle / length)
        field = (KINDS.index(magnet.kind), *strengths, faces, gap)
        spin = (self.G, gamma, self.eta, float(magnet.kind not in self.blind))
        state = _runge_kutta(state, steps, (*field, *spin)) @ axes.T
        state[0] += origin
        return state

    def turn(self, ring, orbit):
        """The orbit at the start and behind each magnet, and the one-turn spin matrix."""
        orbits, matrix = [np.array(orbit, float)], np.eye(3)
        for magnet in ring:
            orbit, rotation = self.through(magnet, orbits[-1])
            orbits.append(orbit)
            matrix = rotation @ matrix
        return np.array(orbits), matrix

    def closed(self, ring):
        """``turn`` on the closed orbit."""
        (orbits, matrix), last = self.turn(ring, np.zeros(4)), 0.0
        for _ in range(20):
            miss = orbits[-1] - orbits[0]
            size = np.abs(miss).max()
            if size < 1e-12:
                return orbits, matrix
            if size > last / 10:  # at first, and when sextupoles have outdated it
                moved = [self.turn(ring, orbits[0] + d)[0][-1] for d in 1e-7 * np.eye(4)]
                jacobian = (np.array(moved) - orbits[-1]).T / 1e-7 - np.eye(4)
            orbits, matrix = self.turn(ring, orbits[0] - np.linalg.solve(jacobian, miss))
            last = size
        raise AssertionError("no closed orbit")

    def tunes(self, ring):
        """The fractional parts of Qx and Qy, from 0 to 1, about the closed orbit."""
        start = self.closed(ring)[0][0]
        return tunes_of(transfer_matrices(lambda orbit: self.turn(ring, orbit)[0], start)) % 1

    def hard_edged(self, ring, order=1):
        """The axis and the tune in the limit of no gap, as optics codes have it.

        The limit takes off the powers of the gap up to ``order``, which is 1 or 2.
        """
        limit = self._no_gap(lambda judge: np.hstack(axis_and_tune(judge.closed(ring)[1])), order)
        return limit[:3], limit[3]

    def hard_edged_orbits(self, ring, order=2):
        """The closed orbit at the start and behind each magnet, in that limit."""
        return self._no_gap(lambda judge: judge.closed(ring)[0], order)

    def hard_edged_tunes(self, ring, order=2):
        """``tunes`` in that limit."""
        return self._no_gap(lambda judge: judge.tunes(ring), order)

    def _no_gap(self, result, order):
        weights = {1: {1: 2, 2: -1}, 2: {1: 6, 1.5: -8, 2: 3}}[order]
        return sum(w * result(replace(self, gap=n * self.gap)) for n, w in weights.items())

    def write_table(self, path, ring, orbits):
        """A TWISS table as MAD-X writes it: the design, and the orbit, but no error."""
        lines = [
            f"@ MASS %le {self.mass / 1e3!r}\n@ CHARGE %le 1\n@ PC %le {self.momentum / 1e3!r}",
            "* NAME KEYWORD S L ANGLE K1L KSI TILT E1 E2 X PX Y PY\n$ %s %s" + " %le" * 12,
        ]
        s = 0.0
        for m, orbit in zip([Magnet("START", "MARKER", 0), *ring], orbits, strict=True):
            s += m.length
            strengths = [m.strength * (m.kind == kind) for kind in KINDS[:3]]
            numbers = [s, m.length, *strengths, m.tilt, m.e1, m.e2, *orbit]
            lines.append(f'"{m.name}" "{m.kind}" ' + " ".join(f"{n:.16e}" for n in numbers))
        path.write_text("\n".join(lines) + "\n")
        return path


def axis_and_tune(matrix):
    """The axis with y > 0, and the fractional tune of a clockwise ring."""
    vector = Rotation.from_matrix(matrix).as_rotvec()
    angle = math.copysign(np.linalg.norm(vector), vector[1])
    return vector / angle, -angle / math.tau


def fodo(seed, *, bends=12, offset=0.0, roll=0.0, ksi=0.0, face=0.0, tilt=0.0):
    """A small ring with Gaussian quadrupole offsets, bend rolls and tilts, and two solenoids."""
    draw = np.random.default_rng(seed).normal
    ring = []
    for i in range(bends):
        dx, dy, psi, lean = (float(size * draw()) for size in (offset, offset, roll, tilt))
        ring += [
            Magnet(f"Q{i}", "QUADRUPOLE", 0.3, (0.126, -0.153)[i % 2], dx=dx, dy=dy),
            Magnet("D", "DRIFT", 2.7),
            Magnet(
                f"B{i}",
                "SBEND",
                1.8 * 24 / bends,
                math.tau / bends,
                face,
                face,
                lean,
                roll=psi,
            ),
            Magnet("D", "DRIFT", 2.7),
        ]
        if (i + 1) % (bends // 2) == 0:
            ring.append(Magnet("S1" if i < bends - 1 else "S2", "SOLENOID", 1.0, ksi))
    return ring
