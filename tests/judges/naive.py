"""Slow, literal twins of the package's physics, sharing no code with it."""

import numpy as np

C = 299792458.0
MASS, G, HBAR_C = 1875.612793, -0.14298727202056769, 197.3269631e-13
LONG = np.longdouble
LONG_PI = 4 * np.arctan(LONG(1))


def rotation(axis, angle, dtype=float):
    """The paper's generic rotation matrix."""
    n = np.array(axis, dtype)
    cross = np.array([[0, -n[2], n[1]], [n[2], 0, -n[0]], [-n[1], n[0], 0]], dtype)
    angle = dtype(angle)
    return np.eye(3, dtype=dtype) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)


class Cosy:
    """The paper's ring, equation by equation."""

    def __init__(self, momentum=970.0, edm=0.0, chi1=0.0, chi2=0.0, G=G, clockwise=False, **rf):
        self.rf = {"wf_angle": 0, "rf_phase": 0, "harmonic": -1, "detuning": 0, "amplification": 1}
        assert set(rf) <= set(self.rf)
        self.rf |= rf
        self.gamma = np.hypot(momentum, MASS) / MASS
        self.beta = momentum / (self.gamma * MASS)
        self.f_rev = self.beta * C / 183.572
        self.xi = np.arctan(2 * MASS * edm / HBAR_C * self.beta / (2 * G))
        self.psi = -(1 + G) / (self.gamma * self.beta) ** 2 * 2200 / (MASS * 1e6)
        self.sense = -1 if clockwise else 1
        self.arc_angle = self.sense * np.pi * G * self.gamma / np.cos(self.xi)
        self.first = rotation((0, 0, 1), chi1) @ self.arc(1)
        self.matrix = rotation((0, 0, 1), chi2) @ self.arc(1) @ self.first
        m = self.matrix
        skew = np.array([m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]]) / 2
        sine = np.copysign(np.linalg.norm(skew), skew[1])
        self.axis = skew / sine
        tune = self.sense * np.arctan2(sine, (np.trace(m) - 1) / 2) / (2 * np.pi)
        self.tune = tune + round(G * self.gamma - tune)
        self.wf_axis = (-np.sin(self.rf["wf_angle"]), np.cos(self.rf["wf_angle"]), 0)

    def arc(self, share):
        return rotation((np.sin(self.xi), np.cos(self.xi), 0), share * self.arc_angle)

    @property
    def strength(self):
        return abs(self.psi) * np.linalg.norm(np.cross(self.axis, self.wf_axis)) / (4 * np.pi)

    def track(self, turns, spin=(0, 0, 1)):
        """The spin on every turn, of shape (turns + 1, 3)."""
        rf_tune = self.rf["harmonic"] + LONG(self.tune) + LONG(self.rf["detuning"]) / self.f_rev
        kicks = self.rf["amplification"] * self.psi * rf_wave(turns, rf_tune, self.rf["rf_phase"])
        return kicked(self.matrix, self.wf_axis, kicks.astype(float), spin)


def rf_wave(turns, rf_tune, phase, sweep=0.0):
    n = np.arange(1, turns + 1).astype(LONG)
    return np.cos(2 * LONG_PI * ((LONG(rf_tune) * n + sweep * n * n / 2) % 1) + phase)


def kicks_about(axis, kicks):
    n = np.array(axis, kicks.dtype)
    cross = np.array([[0, -n[2], n[1]], [n[2], 0, -n[0]], [-n[1], n[0], 0]], kicks.dtype)
    sine, versine = np.sin(kicks)[:, None, None], 2 * np.sin(kicks / 2)[:, None, None] ** 2
    return np.eye(3, dtype=kicks.dtype) + sine * cross + versine * (cross @ cross)


def kicked(ring, axis, kicks, spin):
    spins = [np.array(spin, float)]
    for turn in kicks_about(axis, kicks) @ ring:
        spins.append(turn @ spins[-1])
    return np.array(spins)


def extended(setup, axis, turns, spin):
    """The spin after so many turns in 80-bit arithmetic, given the setup's own axis and tune."""
    axis = np.array(axis, LONG) / np.sqrt((np.array(axis, LONG) ** 2).sum())
    tune = LONG(setup.spin_tune)
    ring = rotation(axis, (-2 if setup.clockwise else 2) * LONG_PI * tune, LONG)
    wave = rf_wave(turns, tune + LONG(setup.detuning / setup.f_rev), setup.rf_phase)
    wf_axis = (-np.sin(LONG(setup.wf_angle)), np.cos(LONG(setup.wf_angle)), 0)
    steps = kicks_about(wf_axis, setup.amplification * setup.psi_wf * wave) @ ring
    while len(steps) > 1:  # pairwise, so that NumPy does the looping
        paired = len(steps) // 2 * 2
        steps = np.concatenate([steps[1:paired:2] @ steps[0:paired:2], steps[paired:]])
    return (steps[0] @ np.array(spin, LONG)).astype(float)


def omega(mass, charge, G, eta, momentum, E, B):
    """eq:OmegaMDM-EDM in SI units, for motion along z."""
    q_over_m = charge * C**2 / (mass * 1e6)
    gamma = np.hypot(momentum, mass) / mass
    beta = np.array([0, 0, momentum / (gamma * mass)])
    E, B = np.array(E, float), np.array(B, float)
    magnetic = (
        (G + 1 / gamma) * B
        - G * gamma / (gamma + 1) * (beta @ B) * beta
        - (G + 1 / (gamma + 1)) * np.cross(beta, E) / C
    )
    electric = E - gamma / (gamma + 1) * (beta @ E) * beta + C * np.cross(beta, B)
    return -q_over_m * (magnetic + eta / (2 * C) * electric)


def spins(tracked):
    return np.stack([tracked[f"spin_{c}"].values for c in "xyz"], axis=-1)


def axes(orbit):
    return np.stack([orbit[f"axis_{c}"].values for c in "xyz"], axis=-1)
