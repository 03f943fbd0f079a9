"""100,000 randomly misaligned rings of 24 dipoles, beside batched SciPy rotations."""

import math

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import spinkernel as sk

RINGS, DIPOLES = 100_000, 24
SETUP = sk.cosy()
OURS, THEIRS = "misaligned rings", "misaligned rings in SciPy"


def random_errors():
    names = [f"D{i + 1}.{error}" for error in ("roll", "pitch") for i in range(DIPOLES)]
    values = np.random.default_rng(0).normal(0, 1e-4, (len(names), RINGS))
    return pd.DataFrame(dict(zip(names, values, strict=True)))


def with_scipy(errors):
    """Only the one-turn rotations: ours also finds each axis and tune."""
    angle, transverse = math.tau / DIPOLES, 1 + SETUP.G * SETUP.gamma
    turn = Rotation.identity(RINGS)
    for i in range(1, DIPOLES + 1):
        roll, pitch = (errors[f"D{i}.{error}"].to_numpy() for error in ("roll", "pitch"))
        upright = transverse * np.cos(pitch)
        rate = -upright * np.sin(roll), upright * np.cos(roll) - 1, (1 + SETUP.G) * np.sin(pitch)
        turn = Rotation.from_rotvec(angle * np.column_stack(rate)) * turn
    return turn


def test_misaligned_rings(timed):
    errors = random_errors()
    ours = sk.spin_orbit(SETUP, scan=errors)
    vectors = [math.tau * ours["spin_tune"] * ours[f"axis_{c}"] for c in "xyz"]
    assert np.abs(np.transpose(vectors) - with_scipy(errors).as_rotvec()).max() < 1e-14
    timed(OURS, lambda: sk.spin_orbit(SETUP, scan=errors), rounds=9)


def test_misaligned_rings_in_scipy(timed):
    errors = random_errors()
    timed(THEIRS, lambda: with_scipy(errors).as_matrix())
