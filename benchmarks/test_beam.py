"""A bunch with synchrotron motion, and a fill with feedback."""

import math

import numba
import numpy as np
import pytest

import spinkernel as sk
from spinkernel.model.bunch import drawn

SETUP = sk.cosy(wf_angle=0.3, amplification=1e3)
BUNCH = sk.Bunch(particles=1024, time_spread=1e-7, tune_spread=1e-6, synchrotron_frequency=300)
TURNS = 20_000


@numba.njit(parallel=True)
def plain_bunch(tunes, phases, rf_swings, spin_swings, rf_tune, sync_tune, kick, angle):
    spins = np.empty((tunes.size, 3))
    a, b = -math.sin(angle), math.cos(angle)
    for i in numba.prange(tunes.size):
        x, y, z, swing = 0.0, 0.0, 1.0, math.cos(math.tau * phases[i])
        for turn in range(1, TURNS + 1):
            before, swing = swing, math.cos(math.tau * (phases[i] + sync_tune * turn))
            precession = math.tau * (tunes[i] + spin_swings[i] * (swing - before))
            cosine, sine = math.cos(precession), math.sin(precession)
            x, z = cosine * x + sine * z, cosine * z - sine * x
            rf = kick * math.cos(math.tau * (rf_tune * turn + rf_swings[i] * swing))
            cosine, sine = math.cos(rf), math.sin(rf)
            along = (1 - cosine) * (a * x + b * y)
            x, y, z = (
                cosine * x + sine * b * z + along * a,
                cosine * y - sine * a * z + along * b,
                cosine * z + sine * (a * y - b * x),
            )
        spins[i, 0], spins[i, 1], spins[i, 2] = x, y, z
    return spins


@pytest.mark.parametrize("way", ["plain bunch", "bunch"])
def test_a_bunch_with_synchrotron_motion(timed, way):
    amplitudes, phases, offsets = drawn(BUNCH)[:3]
    tune, f_rev = SETUP.spin_tune, SETUP.f_rev
    swings = SETUP.f_wf * amplitudes, tune * SETUP.beta**2 * f_rev / BUNCH.slip_factor * amplitudes

    def plain():
        rest = tune, 300 / f_rev, 1e3 * SETUP.psi_wf, SETUP.wf_angle
        return plain_bunch(tune + offsets, phases, *swings, *rest).mean(axis=0)

    def ours():
        tracked = sk.track_bunch(SETUP, BUNCH, [TURNS])
        return [tracked[f"spin_{c}"].item() for c in "xyz"]

    assert ours() == pytest.approx(plain(), abs=1e-9)
    timed(way, ours if way == "bunch" else plain, BUNCH.particles * TURNS)


@pytest.mark.parametrize("way", ["fill, turn by turn", "fill with feedback"])
def test_one_particles_fill(timed, way):
    setup = sk.cosy(edm=1e-18)

    def locked():
        return sk.simulate_fill(setup, drift=sk.TuneDrift(walk=2e-10))

    def by_turns():
        return sk.track(setup, [round(1000 * setup.f_rev)], method="turns")

    if way == "fill with feedback":
        undisturbed = sk.track(setup, locked().turn.values[-1:]).spin_y.item()
        assert locked().spin_y[-1] == pytest.approx(undisturbed, rel=0.01)
        timed(way, locked, rounds=20)
    else:
        timed(way, by_turns, rounds=1)
