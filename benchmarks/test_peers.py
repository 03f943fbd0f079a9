"""xtrack and ImpactX on one core, from the extra `peers`.

Neither has an EDM or an RF Wien filter that rotates the spin, so they get the ring alone.
"""

import numpy as np
import pytest

import spinkernel as sk

PARTICLES = 1000
RING = sk.cosy(chi1=0.01, chi2=0.02, clockwise=True, amplification=0)


def expected_spin(turns):
    tracked = sk.track(RING, [turns], method="turns")
    return [tracked[name].item() for name in ("spin_x", "spin_y", "spin_z")]


def test_xtrack(timed):
    xt = pytest.importorskip("xtrack")
    turns, length = 200, 183.572 / 2 - 1
    # One step an element and no edges: the least work that is exact on the design orbit.
    cheapest = {"integrator": "uniform", "num_multipole_kicks": 1}
    cheapest |= {"edge_entry_active": False, "edge_exit_active": False}
    elements = []
    for chi in (RING.chi1, RING.chi2):
        elements.append(xt.Bend(length=length, angle=np.pi, model="mat-kick-mat", **cheapest))
        elements.append(xt.UniformSolenoid(length=1, ks=-chi / (1 + RING.G), **cheapest))
    line = xt.Line(elements=elements)
    beam = {"mass0": RING.mass * 1e6, "p0c": 970e6, "anomalous_magnetic_moment": RING.G}
    line.particle_ref = xt.Particles(**beam)
    line.configure_spin("auto")
    line.build_tracker()

    def run():
        particles = xt.Particles(x=np.zeros(PARTICLES), spin_z=1, **beam)
        line.track(particles, num_turns=turns)
        return [particles.spin_x[0], particles.spin_y[0], particles.spin_z[0]]

    assert run() == pytest.approx(expected_spin(turns), abs=1e-10)
    timed("xtrack", run, PARTICLES * turns, rounds=3)


def test_impactx(timed, tmp_path, monkeypatch):
    impactx = pytest.importorskip("impactx")
    monkeypatch.chdir(tmp_path)
    turns, orbit = 5000, sk.spin_orbit(RING)
    simulation = impactx.ImpactX()
    simulation.omp_threads, simulation.verbose, simulation.tiny_profiler = 1, 0, False
    simulation.diagnostics = simulation.slice_step_diagnostics = simulation.space_charge = False
    simulation.spin = True
    simulation.init_grids()
    try:
        beam = simulation.beam
        beam.ref.set_charge_qe(1).set_mass_MeV(RING.mass).set_kin_energy_MeV(RING.kinetic_energy)
        beam.ref.set_gyromagnetic_anomaly(RING.G)
        zero = np.zeros(PARTICLES)
        beam.add_n_particles(*[zero] * 6, 1e-6 / RING.mass, 1e-9, sx=zero, sy=zero, sz=zero + 1)
        vector = impactx.Vector3()
        for index, name in enumerate(("axis_x", "axis_y", "axis_z"), start=1):
            vector[index] = -2 * np.pi * RING.spin_tune * orbit[name].item()
        simulation.lattice.append(impactx.elements.SpinMap(v=vector, A=impactx.Map3x6.zero()))
        simulation.periods = turns
        simulation.track_particles()
        spin = beam.to_df()[["spin_x", "spin_y", "spin_z"]].values[0]
        assert spin == pytest.approx(expected_spin(turns), abs=1e-10)
        timed("ImpactX", simulation.track_particles, PARTICLES * turns, rounds=3)
    finally:
        simulation.finalize()
