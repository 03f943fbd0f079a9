"""The fit of a large map, against the release, and that of a campaign from its raw data."""

import numpy as np
import pytest
from release import verdict

import spinkernel as sk

MAP = """
import numpy as np, spinkernel as sk
side = np.linspace(-2e-3, 2e-3, 1000)
scan = {"wf_angle": side, "chi1": side}
strengths = sk.resonance_strength(sk.cosy(edm=1e-18), method="averaged", scan=scan)
sk.fit_map(strengths.isel(wf_angle=slice(None, None, 100), chi1=slice(None, None, 100)))
"""
FIT = "assert abs(sk.fit_map(strengths, weighted={}).edm.n / 1e-18 - 1) < 4e-7"


@pytest.mark.parametrize("weighted", [True, False])
def test_a_million_points(against_release, report, weighted):
    times = against_release(MAP, FIT.format(weighted))
    kind = "weighted" if weighted else "unweighted"
    report(f"fit_map of a million points, {kind}: {verdict(*times)}")


@pytest.mark.filterwarnings("ignore:the phase lock is lost")
@pytest.mark.parametrize(("reach", "pilot"), [(1.7e-3, False), (1.7e-3, True), (4e-3, None)])
def test_a_campaign_from_raw_data(timed, report, reach, pilot):
    """Twenty maps of 49 points, each with two fills of 200 readings. None is without feedback."""
    side = np.linspace(-reach, reach, 7)
    scan = {"wf_angle": side, "chi1": side, "rf_phase": [0, np.pi / 2]}
    locked = {"drift": sk.TuneDrift(walk=5e-10), "pilot": pilot}
    options = {"feedback": None} if pilot is None else locked
    maps = []
    for seed in range(20):
        fills = sk.simulate_fill(
            sk.cosy(edm=1e-18), spin=(0, 0, 0.75), seed=seed, scan=scan, **options
        )
        total = fills.left + fills.right
        seen = ((fills.left - fills.right) / total / 0.4).to_dataset(name="polarisation")
        maps.append(seen.assign(polarisation_err=total**-0.5 / 0.4))

    def fit():
        edm = sk.fit_map(maps, sk.cosy()).edm
        assert abs(edm.n - 1e-18) < 4 * edm.s < 2e-20

    name = {False: "locked", True: "with a pilot", None: "free"}[pilot]
    seconds = timed(f"campaign, {name}", fit, rounds=2)
    outcome = "met" if seconds < 10 else "MISSED"
    report(f"fit_map of 20 raw maps, {name}: {seconds:.3g} s  (target 10 s: {outcome})")
