"""Reading a table of the LHC's size, and giving errors to many elements."""

import math
import random
import shutil

import pytest
from release import verdict

import spinkernel as sk
from spinkernel.cli.bench.speed import best_time

CELLS = 1300  # of ten rows
STRENGTHS = "L ANGLE K0L K0SL K1L K1SL K2L K2SL KSI HKICK VKICK TILT E1 E2 HGAP FINT FINTX LRAD PT"
OTHER_COLUMNS = 230  # the optics and the matrices that MAD-X writes by default


def write_table(path):
    """A FODO ring in MAD-X's format. Its orbit is the design's."""
    bend = {"L": 6.0, "ANGLE": math.tau / (2 * CELLS)}
    cell = [
        (kind, cells)
        for k1l in (0.1, -0.1)
        for kind, cells in [
            ("QUADRUPOLE", {"L": 1.0, "K1L": k1l}),
            ("DRIFT", {"L": 1.0}),
            ("SBEND", bend),
            ("MONITOR" if k1l > 0 else "VKICKER", {}),
            ("DRIFT", {"L": 1.0}),
        ]
    ]
    names = ["S", "X", "PX", "Y", "PY", *STRENGTHS.split()]
    others = [f"C{i}" for i in range(OTHER_COLUMNS)]
    draw = random.Random(1).random
    filler = " ".join(f"{draw() * (i < 40):18.10g}" for i in range(OTHER_COLUMNS))
    lines = ["@ MASS %le 1.875612793\n@ CHARGE %le 1\n@ PC %le 0.97"]
    lines += [
        f"* NAME KEYWORD {' '.join(names + others)}",
        "$ %s %s" + " %le" * len(names + others),
    ]
    s = 0.0
    for row, (kind, cells) in enumerate([("MARKER", {}), *cell * CELLS]):
        s += cells.get("L", 0.0)
        values = " ".join(f"{(cells | {'S': s}).get(name, 0.0):18.10g}" for name in names)
        lines.append(f' "E{row}" "{kind}" {values} {filler}')
    path.write_text("\n".join(lines) + "\n")


def test_read_tfs(against_release, report, tmp_path):
    write_table(tmp_path / "ring.tfs")
    assert sk.read_tfs(tmp_path / "ring.tfs").orbit == "closed"
    times = against_release("import spinkernel as sk", "sk.read_tfs('ring.tfs')")
    report(f"read_tfs of {10 * CELLS:,} rows: {verdict(*times)}")


def test_many_errors(report, tmp_path):
    def jobs(count):
        parts = [sk.Quadrupole(f"Q{i}", 0.1, length=1.0) for i in range(count)]
        errors = {f"Q{i}.{name}": 1e-4 for i in range(count) for name in ("dy", "roll")}
        path = tmp_path / f"survey-{count}.csv"
        rows = "".join(f"Q{i},0.1,0.1\n" for i in range(count))
        path.write_text(f"element,dy [mm],roll [mrad]\n{rows}")
        ring = sk.Setup(parts, particle="deuteron", momentum=970)
        assert sk.apply_survey(ring, path).elements == ring.replace(**errors).elements
        return lambda: sk.apply_survey(ring, path), lambda: ring.replace(**errors)

    for name, *pair in zip(("apply_survey", "replace"), jobs(1000), jobs(10_000), strict=True):
        rounds = [[best_time(job, 1) for job in pair] for _ in range(30)]
        few, many = map(min, zip(*rounds, strict=True))
        report(
            f"{name}: {few:.3g} s for 1000 elements and {many:.3g} s for 10,000, which is "
            f"{many / few:.1f} times as long (target 12 at most)"
        )


@pytest.mark.parametrize("ending", ["madx", "bmad"])
def test_write_and_read_again(report, tmp_path, ending):
    if ending == "bmad" and not shutil.which("tao"):
        pytest.skip("Bmad's tao is not on the PATH")
    ring, path = sk.cosy(optics=True, **{"QA*.dy": 1e-4}), tmp_path / f"ring.{ending}"
    writing = best_time(lambda: sk.write_lattice(ring, path))
    assert not sk.read_lattice(path).notes
    reading = best_time(lambda: sk.read_lattice(path))
    report(f"COSY-like ring as .{ending}: written in {writing:.3f} s, read in {reading:.2f} s")
