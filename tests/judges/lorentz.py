"""The judge: the Lorentz force and Thomas-BMT, integrated through fields given in space.

It shares no code and no approximation with the package. Frames are Cartesian, a misaligned magnet
is a rigid body, its ends are soft, and the closed orbit is found by Newton's method. Fields are
qB/p in 1/m, and the ring bends towards -x as in MAD-X.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numba
import numpy as np
from scipy.spatial.transform import Rotation

KINDS = ("SBEND", "QUADRUPOLE", "SOLENOID", "KICKER", "DRIFT")


@dataclass(frozen=True)
class Magnet:
    name: str
    kind: str
    length: float
    strength: float = 0.0  # ANGLE, K1L, KSI or VKICK
    e1: float = 0.0
    e2: float = 0.0
    tilt: float = 0.0  # by design: the frame follows
    dx: float = 0.0
    dy: float = 0.0
    roll: float = 0.0  # about the tangent at the entry, as MAD-X's DPSI
    pitch: float = 0.0  # about x at the centre

    @property
    def angle(self):
        return self.strength if self.kind == "SBEND" else 0.0

    def frame(self, share):
        """The design frame's origin and axes, part of the way along, in the entry's frame."""
        turn, path = share * self.angle, share * self.length
        chord = path * np.sinc(turn / math.tau)
        origin = chord * np.array([-math.sin(turn / 2), 0, math.cos(turn / 2)])
        return origin, _about("y", -turn)


def _about(axis, angle):
    return Rotation.from_euler(axis, angle).as_matrix()


@numba.njit(cache=True)
def _field(kind, k, faces, gap, r):
    """The whole field at r, and the part of it that only the ends have."""
    into, out = np.dot(r - faces[0], faces[1]), np.dot(r - faces[2], faces[3])
    if kind == 0:  # an analytic function of distance + i·height solves Maxwell's equations
        first, last = cmath.tanh(complex(into, r[1]) / gap), cmath.tanh(complex(out, r[1]) / gap)
        ends = k / 2 * (first.imag * faces[1] + last.imag * faces[3])
        return ends + np.array([0, k / 2 * (first.real + last.real), 0]), ends
    a, b = math.tanh(into / gap), math.tanh(out / gap)
    level, rise = k * (a + b) / 2, k * (b * b - a * a) / (2 * gap)
    if kind == 1:
        body, ends = (level * r[1], level * r[0], 0.0), (0.0, 0.0, rise * r[0] * r[1])
    elif kind == 2:
        body, ends = (0.0, 0.0, level), (-rise * r[0] / 2, -rise * r[1] / 2, 0.0)
    else:
        body, ends = (level, 0.0, 0.0), (0.0, 0.0, rise * r[0])
    return np.array(body) + np.array(ends), np.array(ends)


@numba.njit(cache=True)
def _rates(state, kind, k, faces, gap, G, gamma, eta, unfelt):
    """d/ds of the rows: position, direction and three spins."""
    u = state[1]
    b, ends = _field(kind, k, faces, gap, state[0])
    rates = np.empty_like(state)
    rates[0], rates[1] = u, np.cross(u, b)
    b = b - unfelt * ends
    omega = (1 + G * gamma) * b - G * (gamma - 1) * np.dot(b, u) * u
    omega += eta / 2 * math.sqrt(gamma * gamma - 1) * np.cross(u, b)
    for row in range(2, 5):
        rates[row] = np.cross(state[row], omega)
    return rates


@numba.njit(cache=True)
def _runge_kutta(state, steps, about):
    for h in steps:
        a = _rates(state, *about)
        b = _rates(state + h / 2 * a, *about)
        c = _rates(state + h / 2 * b, *about)
        d = _rates(state + h * c, *about)
        state = state + h / 6 * (a + 2 * b + 2 * c + d)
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
        tilt, (end, end_axes) = _about("z", magnet.tilt), magnet.frame(1)
        state = state @ tilt
        if magnet.strength:
            state = self._in_field(magnet, state, end, end_axes)
        state[0] -= end
        state = state @ end_axes @ tilt.T
        x, y, _ = state[0] - state[1] * state[0, 2] / state[1, 2]
        return np.array([x, state[1, 0], y, state[1, 1]]), state[2:].T

    def _in_field(self, magnet, state, end, end_axes):
        centre, centre_axes = magnet.frame(0.5)
        pitch = centre_axes @ _about("x", magnet.pitch) @ centre_axes.T
        axes = _about("z", magnet.roll) @ pitch
        origin = np.array([magnet.dx, magnet.dy, 0]) + centre - pitch @ centre
        inward = _about("y", -magnet.e1)[:, 2], -end_axes @ _about("y", magnet.e2)[:, 2]
        faces = np.array([np.zeros(3), inward[0], end, inward[1]])
        margin = 14 * self.gap
        assert magnet.kind != "SBEND" or abs(state[0, 1]) < self.gap, "the orbit hits the poles"
        state[0] -= origin + margin * state[1]
        gamma = math.hypot(self.momentum, self.mass) / self.mass
        count = 50 + int(200 * abs(magnet.strength) * (1 + abs(self.G) * gamma))
        edge = np.full(224, margin / 112)
        body = np.full(count, (magnet.length - 2 * margin) / count)
        field = (KINDS.index(magnet.kind), magnet.strength / magnet.length, faces, self.gap)
        spin = (self.G, gamma, self.eta, float(magnet.kind in self.blind))
        steps = np.concatenate([edge, body, edge])
        state = _runge_kutta(state @ axes, steps, (*field, *spin)) @ axes.T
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
        orbits, matrix = self.turn(ring, np.zeros(4))
        moved = np.array([self.turn(ring, start)[0][-1] for start in 1e-7 * np.eye(4)])
        jacobian = (moved - orbits[-1]).T / 1e-7 - np.eye(4)
        for _ in range(20):
            miss = orbits[-1] - orbits[0]
            if np.abs(miss).max() < 1e-12:
                return orbits, matrix
            orbits, matrix = self.turn(ring, orbits[0] - np.linalg.solve(jacobian, miss))
        raise AssertionError("no closed orbit")

    def hard_edged(self, ring):
        """The axis and the tune in the limit of no gap, as optics codes have it."""
        wide, narrow = (
            axis_and_tune(replace(self, gap=gap).closed(ring)[1])
            for gap in (2 * self.gap, self.gap)
        )
        return 2 * narrow[0] - wide[0], 2 * narrow[1] - wide[1]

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
