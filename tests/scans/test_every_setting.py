"""Every numeric setting that a ring has, found from the ring itself, so that new ones are held too.

A sample in a scan is the same ring as that ring alone. And a setting has an effect, or is refused,
or the result says that it has none.
"""

import inspect
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spinkernel as sk
from spinkernel.model.description import units_and_rules
from spinkernel.model.elements import Element
from spinkernel.model.numbers import settings_of
from tests.judges.bridge import drawn, every_error, small_ring

TABLE = Path(__file__).parents[1] / "data" / "format-2" / "ring.tfs"
BEAM = sk.Bunch(particles=4, emittance_x=1e-8, emittance_y=2e-8, momentum_spread=1e-5)
MEASUREMENTS = {
    "spin_orbit": {},
    "closed_orbit": {},
    "twiss": {},
    "spin_coherence": {"bunch": BEAM},
    "track": {"turns": [0.4, 3, 1000], "spin": (0.6, 0, 0.8)},
    "resonance_strength": {"method": "averaged"},
    "initial_slope": {},
    "track_bunch": {"bunch": sk.Bunch(particles=4, time_spread=2e-8), "turns": [50]},
    "track_particles": {"particles": BEAM, "turns": [3]},
    "simulate_fill": {"feedback": None, "drift": sk.TuneDrift()},
}
OPTICS = ("closed_orbit", "twiss", "spin_coherence", "track_particles")
DRIVEN = ("resonance_strength", "simulate_fill")
# A change that each unit makes felt, and that leaves the ring its orbit
STEPS = {"m": 2e-4, "rad": 2e-4, "1": 2e-4, "1/m": 1e-3, "V": 3.0, "T·m": 1e-6, "e·cm": 1e-19}
STEPS |= {"Hz": 0.3, "Hz/s": 0.3, "MeV/c": 0.1, "MeV": 0.1, "e": 1e-3, "rad/s": 0.3}
USUAL_STEP = 1e-2
# A fixed orbit has one note for all of these
ERRORS = (".dx", ".dy", ".ds", ".roll", ".pitch", ".yaw", ".field_error")
ERRORS += (".k1l", ".k1sl", ".k2l", ".k2sl", ".k3l", ".k3sl")


def magnets(driver, **settings):
    ring = small_ring(twist=0.05, k2l=0.5, soft=0.02, edm=1e-19)
    extras = [
        sk.Solenoid("S2", 0.02),
        sk.FieldRegion("F", b_x=1e-5, e_x=30.0, length=0.2),
        sk.Quadrupole("THIN", 0.004),
        sk.Cavity("CAV", 3e3),
    ]
    drifts = [sk.Drift("IN", length=0.4), sk.Drift("OUT", length=0.4)]
    ring = ring.replace(elements=[drifts[0], *ring.elements, drifts[1], *extras, driver])
    errors = drawn(ring, every_error("[QB][1-9]*", 5e-5), seed=1)
    return ring.replace(**errors, **settings)


def with_snake(ring):
    return ring.replace(
        elements=[
            sk.SpinRotation("R", Rotation.from_rotvec([0.1, 0, 0.2]).as_matrix()),
            *ring.elements,
        ]
    )


def electric(**settings):
    ring = sk.edm_ring("prototype", frozen=True, edm=1e-19)
    ring = ring.replace(elements=[*ring.elements, sk.Cavity("CAV")])
    return ring.replace(**drawn(ring, every_error("[EQ]*", 2e-6), seed=2), **settings)


def with_knobs(ring, girder):
    """Each knob and the girder are turned already, and some settings have several of them."""
    knobs = [
        sk.Knob("family", {"Q[1-9]*.k1l": 0.5, "Q1.dy": 0.1}, "1/m"),
        sk.Knob("snake", {"chi2": 0.1, "wf_angle": 0.01, "momentum": 1.0}, "A"),
        sk.Knob("nested", {"snake": 20.0, "G1.pitch": 0.5}),
        sk.Girder("G1", girder),
    ]
    turned = {"family": 1e-4, "snake": 0.1, "nested": 1e-4, "G1.dx": 1e-4, "G1.roll": 1e-4}
    return ring.replace(knobs=knobs, **turned)


RINGS = {
    "fixed": lambda: magnets(sk.WienFilter(angle=0.1), orbit="fixed"),
    "paper": lambda: sk.cosy(edm=1e-19, chi1=0.01, driver=sk.Axion(edm_amplitude=1e-20, wind=0.1)),
    "closed": lambda: with_snake(magnets(sk.WienFilter(angle=0.1, b_integral=1.7e-5))),
    "corrected": lambda: magnets(
        sk.RFSolenoid(angle=1e-5), correction=sk.OrbitCorrection("M*", "K[0-7]")
    ),
    "reversed": lambda: magnets(sk.Axion(wind=0.1)).reversed(flip_magnets=True),
    "electric": electric,
    "electric, corrected": lambda: electric(correction=sk.OrbitCorrection("BPM*", "F*")),
    "knobs": lambda: with_knobs(
        magnets(sk.WienFilter(), correction=sk.OrbitCorrection("M*", "K[0-7]", max_kick=3e-5)),
        ["Q1", "B1", "M1", "Q2"],
    ),
    "table": lambda: sk.read_tfs(
        TABLE, behind={"S1": "B2"}, chi1=0.01, wf_angle=0.1, **{"B2.roll": 1e-4}
    ),
}


@cache
def ring_named(name):
    return RINGS[name]()


def settings_in(ring, draw):
    """The setup's own, its knobs', and all those of one element of each kind and thickness."""
    names = [name for name in dir(ring) if name in ring._addresses.aliases]
    names += ring._addresses.knob_units
    kinds = {}
    for index in draw.permutation(len(ring.elements)):
        element = ring.elements[index]
        kinds[type(element), element.length > 0] = element
    return names + [f"{e.name}.{name}" for e in kinds.values() for name in settings_of(type(e))]


def other_value(ring, name):
    unit, rule = units_and_rules(ring, [name])[name]
    if ring[name] is None:
        known = {"rf_frequency": lambda: ring.f_wf, "b_integral": lambda: ring.wf_fields[1]}
        known["circumference"] = lambda: sum(element.length for element in ring.elements)
        start = next((value() for end, value in known.items() if name.endswith(end)), 0.0)
    else:
        start = ring[name]
    return start + (1 if rule.is_whole else STEPS.get(unit, USUAL_STEP))


def outcome(function, ring, options=None, f_rev=None, **running):
    """The result, or None if it is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.ResultWarning)
        try:
            made = ring()
            if function == "simulate_fill":
                seconds = 4e6 / (f_rev or made.f_rev)
                running |= {"duration": 2 * seconds, "polarimeter": {"interval": seconds}}
            return getattr(sk, function)(made, **options or MEASUREMENTS[function], **running)
        except sk.InputError:
            return None


def usable(ring):
    lacking = OPTICS * (ring.orbit == "fixed") + DRIVEN * ("harmonic" not in dir(ring))
    return [name for name in MEASUREMENTS if name not in lacking]


def test_every_measurement_and_every_kind_of_element_takes_part():
    exports = {name: getattr(sk, name) for name in sk.__all__}
    scanning = {
        n
        for n, f in exports.items()
        if inspect.isfunction(f) and "client" in inspect.signature(f).parameters
    }
    assert scanning - {"run_study"} == set(MEASUREMENTS)
    kinds = {
        kind for kind in exports.values() if inspect.isclass(kind) and issubclass(kind, Element)
    }
    assert kinds <= {type(element) for name in RINGS for element in ring_named(name).elements}


def assert_same_sample(scanned, alone, what):
    for name, values in alone.items():
        # An error may be mere rounding, and a fill's noise comes from its place in the scan.
        is_noisy = "true_y" in alone or "true_phase" in alone
        if name.endswith("_err") or (is_noisy and not name.startswith("true_")):
            continue
        ours, theirs = scanned[name].values.astype(float), values.values.astype(float)
        # The shifts and the chromaticities are second differences, so they have fewer digits.
        is_difference = name.startswith(("shift", "chromaticity", "coherence", "half"))
        size = np.nanmax(np.abs(theirs), initial=0.0)
        noise = 1e-9 if name.startswith("dispersion") else 1e-15  # a first difference
        tolerance = 1e-5 * (size + 0.1) if is_difference else 1e-8 * size + noise
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=f"{what}: {name}")


@pytest.mark.parametrize("kind", RINGS)
def test_a_scan_equals_a_loop_of_replace(kind):
    ring, draw, compared = ring_named(kind), np.random.default_rng(list(RINGS).index(kind)), set()
    for name in settings_in(ring, draw):
        function, other = draw.choice(usable(ring)), other_value(ring, name)
        values = [other] if ring[name] is None else [ring[name], other]
        scanned = outcome(function, lambda: ring, scan={name: values})
        rings = [lambda v=v, n=name: ring.replace(**{n: v}) for v in values]
        alone = [outcome(function, one, f_rev=ring.f_rev) for one in rings]  # at the scan's times
        what = f"{function} over {name}"
        if scanned is None:
            # A length may not pass through 0 in a scan, since a thin element has another map.
            assert any(one is None for one in alone) or (
                name.endswith(".length") and not values[0]
            ), what
            continue
        for index, one in enumerate(alone):
            if one is None:
                assert not scanned["ok"][index], what
            else:
                assert_same_sample(scanned.isel({name: index}), one, what)
                compared.add(function)
    assert len(compared) >= len(usable(ring)) - 2


def observed(make):
    """All that the measurements say of a ring: its numbers and its notes. None if it is refused."""
    calls = {"track": None, "track_bunch": None}
    try:
        ring = make()
    except sk.InputError:
        return None
    if ring.orbit == "closed":
        start = {"x": 1e-3, "y": 1e-3, "zeta": 0.5}
        calls = {
            "closed_orbit": None,
            "track_particles": {"particles": start, "turns": [2]},
        } | calls
    results = [outcome(function, lambda: ring, options) for function, options in calls.items()]
    if results[0] is None:
        return None
    results = [result for result in results if result is not None]
    numbers = [
        v.values.ravel() for r in results for v in r.variables.values() if v.dtype.kind == "f"
    ]
    return np.concatenate(numbers), results[0].attrs.get("notes", "")


@pytest.mark.parametrize("kind", RINGS)
def test_a_setting_has_an_effect_or_a_note_or_is_refused(kind):
    ring, silent = ring_named(kind), []
    numbers, notes = observed(lambda: ring)
    for name in settings_in(ring, np.random.default_rng(list(RINGS).index(kind))):
        found = observed(lambda n=name: ring.replace(**{n: other_value(ring, n)}))
        if found is None or found[0].size != numbers.size:
            continue
        has_effect = not np.allclose(found[0], numbers, rtol=1e-13, atol=1e-17, equal_nan=True)
        is_partial = "the closed orbit is held fixed" in found[1] and name.endswith(ERRORS)
        if not (has_effect or found[1] != notes or is_partial):
            silent.append(name)
    assert not silent
