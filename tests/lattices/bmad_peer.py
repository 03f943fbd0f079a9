"""Bmad's own results, and its replies as they were recorded.

``python -m tests.lattices.bmad_peer`` records them again, with ``tao`` on the PATH.
"""

import gzip
import json
import shutil
from collections import defaultdict

import numpy as np
import pytest

import spinkernel as sk
from spinkernel.lattices.bmad.tao import running
from tests.judges.optics import FOLDER

RING, REPLIES = FOLDER / "bmad" / "ring.bmad", FOLDER / "bmad" / "replies.json.gz"
KNOBS = ["focus", "lift.y", "lift.a"]
needs_tao = pytest.mark.skipif(not shutil.which("tao"), reason="Bmad's tao is not on the PATH")
_ALL = "pipe lat_list -track_only 1@0>>*|model"
_ORBIT_AND_SPIN = [*(f"orbit.vec.{n}" for n in "1234"), *(f"orbit.spin.{n}" for n in "123")]
_PREPARE = ["set bmad_com spin_tracking_on = T", "set global rf_on = F"]


def found_by_bmad(path, *commands):
    """x, px, y, py and the axis at the start, and behind each element."""
    with running(path, None) as (ask, _):
        found = np.array(
            ask([*commands, *_PREPARE, f"{_ALL} {','.join(_ORBIT_AND_SPIN)}"])[-1], float
        )
    found[:, 4:] *= np.sign(found[0, 5])  # Bmad's may point down
    return found


def found_here(setup):
    found = sk.closed_orbit(setup)
    return np.column_stack([found[n] for n in ("x", "px", "y", "py", "axis_x", "axis_y", "axis_z")])


def like_pytao(answer):
    """An object that is taken for a live ``Tao``."""
    return type("Tao", (), {"__module__": "pytao", "cmd": lambda _, line, raises: answer(line)})()


def recorded():
    """A ``Tao`` that answers each command in turn as the real one did, and Bmad's own results."""
    stored = json.loads(gzip.decompress(REPLIES.read_bytes()))
    return like_pytao(lambda line: stored["replies"][line].pop(0)), np.array(stored["found"])


def record():
    replies = defaultdict(list)
    with running(RING, None) as (ask, _):

        def answer(line):
            lines = [";".join(cells) for cells in ask([line])[0] if "units#" not in cells[0]]
            replies[line].append(lines)
            return lines

        sk.read_lattice(like_pytao(answer), knobs=KNOBS)
    stored = {"replies": replies, "found": found_by_bmad(RING).tolist()}
    REPLIES.write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))


if __name__ == "__main__":
    record()
