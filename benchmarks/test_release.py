"""Whole calls beside the last release. None may be slower, within noise."""

import numba
import pytest
from release import verdict

COMMON = """
import numba, numpy as np, pandas as pd, spinkernel as sk
paper, side = sk.cosy(edm=1e-18), np.radians(np.linspace(-0.1, 0.1, 1000))
million = {"chi1": np.linspace(1e-3, 2e-3, 10**6)}

def misaligned(ring, size, count):
    quadrupoles = [element.name for element in ring.elements if element.name.startswith("Q")]
    names = [f"{name}.{error}" for name in quadrupoles for error in ("dx", "dy", "roll")]
    values = np.random.default_rng(0).normal(0, size, (count, len(names)))
    return pd.DataFrame(values, columns=names)
"""
CLOSED = "ring = sk.cosy(optics=True); scan = misaligned(ring, 2e-4, 20_000)"
CORRECTED = f"{CLOSED}; ring = ring.replace(correction=sk.OrbitCorrection('BPM*', ['SH*', 'SV*']))"
ORBITS = "assert sk.spin_orbit(ring, scan=scan).ok.all()"

# For each job: its threads, what prepares it, and what is timed.
JOBS = {
    "a million strengths": (
        2,
        "",
        "sk.resonance_strength(paper, scan={'wf_angle': side, 'chi1': side})",
    ),
    "100 strengths in a loop": (
        2,
        "",
        "for x in side[::10]: sk.resonance_strength(paper.replace(wf_angle=x, chi1=x))",
    ),
    "a million spin_orbit samples": (2, "", "sk.spin_orbit(paper, scan=million)"),
    "a million Floquet tracks": (
        2,
        "",
        "sk.track(paper, 750_000_000, points=11, method='floquet', scan=million)",
    ),
    "20,000 closed orbits": (1, CLOSED, ORBITS),
    "20,000 corrected orbits": (1, CORRECTED, ORBITS),
    "20,000 closed orbits with a gradient in the bends": (
        1,
        f"{CLOSED}; ring = ring.replace(**{{f'D{{i}}.k1l': 1e-3 for i in range(1, 25)}})",
        ORBITS,
    ),
    "100 closed rings in a loop": (
        1,
        f"{CLOSED}; rows = scan.head(100).to_dict('records')",
        "for errors in rows: sk.spin_orbit(ring.replace(**errors))",
    ),
    "20,000 slopes of an electric ring": (
        1,
        "ring = sk.edm_ring('electric'); scan = misaligned(ring, 1e-6, 20_000)",
        "assert np.isfinite(sk.initial_slope(ring, scan=scan).slope).all()",
    ),
}


@pytest.mark.parametrize("job", JOBS)
def test_beside_the_release(against_release, report, job):
    threads, preparation, timed = JOBS[job]
    if threads > numba.get_num_threads():
        pytest.skip(f"needs {threads} cores")
    setup_code = f"{COMMON}\nnumba.set_num_threads({threads})\n{preparation}"
    found = verdict(*against_release(setup_code, timed, rounds=5))
    report(f"{job}, on {threads} thread{'s' * (threads > 1)}: {found}")
