"""The built package works away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path


def test_the_wheel_runs_on_its_own(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, Path(__file__).parent.parent], check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "spinkernel/py.typed" in wheel.namelist()
        wheel.extractall(site)
    code = "import spinkernel as sk; print(sk.__file__, f'{sk.cosy().spin_tune:.9f}')"
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert printed.decode().strip() == f"{site / 'spinkernel' / '__init__.py'} -0.160977185"
