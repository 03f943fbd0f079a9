"""Bmad's lattices: on its recorded replies, and live where its program is found."""

import gzip
import shutil

import numpy as np
import pytest

import spinkernel as sk
from tests.lattices.bmad_peer import (
    KNOBS,
    RING,
    found_by_bmad,
    found_here,
    needs_tao,
    recorded,
)
from tests.lattices.test_any_lattice import axis
from tests.lattices.test_variables import assert_turns_alike


@pytest.fixture(scope="module")
def replayed():
    tao, theirs = recorded()
    return sk.read_lattice(tao, knobs=KNOBS), theirs


def changed(saved, *lines):
    return saved("\n".join([RING.read_text(), *lines, ""]), "ring.bmad")


def assert_as_in_bmad(ring, theirs):
    apart = found_here(ring)[:-1] - theirs
    names = [element.name for element in ring.elements]
    apart[names.index("RAISE") : names.index("LOWER"), 2] -= 1e-4  # Bmad's frame is raised there
    assert np.abs(theirs[:, :4]).max() > 2e-4
    assert np.abs(apart[:, :4]).max() < 2e-8
    assert np.abs(apart[:, 4:]).max() < 5e-8


def test_orbit_and_axis_are_bmads(replayed):
    ring, theirs = replayed
    assert_as_in_bmad(ring, theirs)
    assert not ring.notes and ring.eta == pytest.approx(2e-5)
    assert (ring["CAV.harmonic"], ring["CAV.voltage"], ring["BPM.dx"]) == (2, 0, 1e-4)
    assert sk.Setup.from_json(ring.to_json()) == ring


def test_overlays_are_knobs(replayed):
    wanted = [
        {"QF1.k1l": 0.4, "QF2#1.k1l": 0.6, "QF2#2.k1l": 0.2}
        | {"QF2#1.k2l": 0.6, "QF2#2.k2l": 0.2, "QF2#1.k3sl": 72, "QF2#2.k3sl": 24},  # which scale
        {"QD2.dy": 1},
        {"KV.kick_y": 0.1},
    ]
    for knob, weights in zip(replayed[0].knobs, wanted, strict=True):
        assert dict(knob.weights) == pytest.approx(weights)


def test_without_bmad_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(sk.InputError, match="install conda-forge's bmad"):
        sk.read_lattice(RING)


@needs_tao
class TestLive:
    def test_a_file_gives_the_recorded_ring_and_leaves_nothing_behind(self, replayed, tmp_path):
        (folder := tmp_path / "my ring").mkdir()
        shutil.copy(RING, folder / "parts.txt")
        job = b"parameter[n_part] = 1\ncall, file = parts.txt\n"
        (folder / "job.lat").write_bytes(job)
        (folder / "job.bmad.gz").write_bytes(gzip.compress(job))
        (folder / "windows.bmad").write_text(job.decode(), encoding="utf-16")
        for name in ("job.lat", "job.bmad.gz", "windows.bmad"):
            ring = sk.read_lattice(folder / name, rf=True)
            assert ring["CAV.voltage"] == 2e3 and not ring.notes
            assert_as_in_bmad(ring.replace(**{"CAV.voltage": 0}), replayed[1])
        assert len(list(folder.iterdir())) == 4

    def test_a_line_can_be_named(self):
        assert sk.read_lattice(RING, sequence="arcs").circumference == pytest.approx(41.6)

    def test_a_knob_turns_as_its_overlay(self, replayed, saved):
        again = sk.read_lattice(changed(saved, "focus[k] = 1e-3"))
        assert_turns_alike(replayed[0], "focus", 1e-3, again)

    def test_a_moved_bend_that_a_marker_cuts_is_the_whole_bend(self, replayed, saved):
        cut = sk.read_lattice(changed(saved, "m: marker, superimpose, ref = b1, offset = 0.3"))
        assert axis(cut) == pytest.approx(axis(replayed[0]), abs=5e-8)

    def test_soft_ends_give_bmads_orbit(self, saved):
        soft = "b1[hgap] = 0.05", "b1[fint] = 0.5", "b1[hgapx] = 0.02", "b1[fintx] = 0.3"
        path = changed(saved, *soft, "b2[fringe_at] = entrance_end", "up[fringe_type] = none")
        ring = sk.read_lattice(path)
        assert found_here(ring)[0, :4] == pytest.approx(found_by_bmad(path)[0, :4], abs=2e-8)
        assert len(ring.notes) == 1 and "UP" in ring.notes[0]

    def test_a_field_that_is_left_out_is_named_by_the_check(self, saved):
        path = changed(saved, "ab[b4] = 3e4", "ab[x_offset] = 4e-3")
        notes = " ".join(sk.read_lattice(path).notes)
        assert notes.count("They part at AB.") == 2 and "Bmad's own" in notes

    @pytest.mark.parametrize(
        "line, options, message",
        [
            ("raise[x_pitch] = 1e-4", {}, r"RAISE \(a patch that does more than shift"),
            ("lower[y_offset] = 0", {}, r"RAISE \(a patch"),
            ("qf2[b1_elec] = 10", {}, r"QF2#1 \(electric multipoles"),
            ("qf1[zz] = 1", {}, "Bmad stopped on .* ZZ"),
            ("parameter[geometry] = open", {}, "is no ring"),
            ("parameter[particle] = proton", {}, "name the table's particle"),
            ("", {"knobs": ["square"]}, "square does not act linearly on K2L of SX"),
            ("", {"knobs": ["lift"]}, r"lift\.y or lift\.a"),
            ("", {"knobs": ["focus; quit"]}, "unknown overlay or group"),
            ("", {"sequence": "a b"}, "name of a line"),
        ],
    )
    def test_what_cannot_be_read_is_named(self, saved, line, options, message):
        with pytest.raises(sk.InputError, match=message):
            sk.read_lattice(changed(saved, line), **options)
