"""The fit of a large map, against the release."""

import pytest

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
    release, ours = against_release(MAP, FIT.format(weighted))
    verdict = "met" if release >= 3 * ours else "MISSED"
    report(
        f"fit_map of a million points, {'weighted' if weighted else 'unweighted'}: release / now = "
        f"{release:.3g} s / {ours:.3g} s = {release / ours:.2f}  (target 3: {verdict})"
    )
