"""Simulated maps in the shape of a real run. The spin comes from a matrix exponential."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from tests.judges import naive

COSY, F_REV = naive.Cosy(), 750197.935
PER_RAD = abs(COSY.psi) / (4 * np.pi)  # strength
EDM_PER_RAD = 1e-18 / 3.05366207e-4


def tilts(reach, points, phi0, chi0):
    """The knobs at each point, and the angle from axis to filter as a complex number."""
    side = np.linspace(-reach, reach, points)
    knobs = pd.MultiIndex.from_product([side, side]).to_frame(False, ["wf_angle", "chi1"])
    along = knobs.chi1 / (2 * np.sin(np.pi * COSY.tune)) + chi0
    return knobs, (knobs.wf_angle - phi0 + 1j * along).to_numpy()


def strengths(random, phi0, chi0=4e-4, scale=1.0, floor=0.0, noise=0.02, reach=3e-3, points=5):
    knobs, tilt = tilts(reach, points, phi0, chi0)
    true = PER_RAD * np.sqrt(scale * np.abs(tilt) ** 2 + floor**2)
    return knobs.assign(strength=random.normal(true, noise * true), strength_err=noise * true)


def spins(rate, angle, decay, detuning, step, count):
    """The vertical and the in-plane part of unit spins, in the middle of so many intervals."""
    rate, decay, zero = np.broadcast_arrays(rate, decay, 0.0)
    slip = zero + 2 * np.pi * detuning
    motion = np.array([[zero, rate, zero], [-rate, -decay, slip], [zero, -slip, -decay]])
    half = expm(motion.transpose(2, 0, 1) * step / 2)
    state, seen = half @ np.array([zero, np.cos(angle), np.sin(angle)]).T[:, :, None], []
    for _ in range(count):
        seen.append(state[:, :, 0])
        state = half @ (half @ state)
    y, u, v = np.transpose(seen)
    return y, np.hypot(u, v)


def fills(
    random,
    *,
    phi0=3e-4,
    chi0=-2e-4,
    reach=8e-3,
    points=5,
    phases=(0.3, 1.9),
    decay=0.0,
    detuning=0.0,
    size=0.7,
    scale=1.0,
    noise=0.02,
    times=80,
    measured="vertical",
):
    """Fills of 800 s. ``decay`` is in 1/s, or a function of the driven rate."""
    knobs, tilt = tilts(reach, points, phi0, chi0)
    rate = np.repeat(2 * np.pi * F_REV * PER_RAD * scale**0.5 * np.abs(tilt), len(phases))
    angle = np.add.outer(-np.angle(tilt), phases).ravel()
    decay = decay(rate) if callable(decay) else decay
    y, in_plane = (x.ravel() for x in spins(rate, angle, decay, detuning, 800 / times, times))
    rows = knobs.merge(pd.DataFrame({"rf_phase": phases}), "cross")
    rows = rows.merge(pd.DataFrame({"time": (np.arange(times) + 0.5) * 800 / times}), "cross")
    if measured == "angle":
        error = noise / (size * np.hypot(y, in_plane))
        seen = random.normal(np.arctan2(y, in_plane), error)
        return rows.assign(out_of_plane=seen, out_of_plane_err=error)[error < 0.25]
    rows = rows.assign(polarisation=random.normal(size * y + 0.01, noise), polarisation_err=noise)
    if measured == "both":
        rows = rows.assign(in_plane=random.normal(size * in_plane, noise), in_plane_err=noise)
    return rows
