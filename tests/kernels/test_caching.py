"""A kernel runs whatever has happened to numba's cache, and says so if numba is switched off."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching

import spinkernel as sk
from spinkernel.kernels.runtime import kernel as jit
from spinkernel.kernels.runtime.digest import source_digest


def double(index, values):
    values[index] *= 2


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def ran_from_cache(dtype=float):
    """Run a new kernel, as a new process would."""
    kernel, values = jit.Kernel(double), np.arange(3, dtype=dtype)
    kernel(3, values, operations=3)
    assert values.tolist() == [0, 2, 4]
    return bool(kernel.compiled(parallel=False).stats.cache_hits)


def with_zeros(content):
    return content[:400] + bytes(512) + content[912:]


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-20]),
        ("*.nbc", lambda content: bytes(len(content))),
        ("*.nbc", with_zeros),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, files, damage):
    assert not ran_from_cache()
    (file,) = tmp_path.rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    assert [ran_from_cache(), ran_from_cache()] == [False, True]


def test_code_for_other_types_is_not_taken_from_the_cache(tmp_path):
    assert [ran_from_cache(float), ran_from_cache(int)] == [False, False]
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert [ran_from_cache(float), ran_from_cache(int)] == [False, True]


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert [ran_from_cache(), ran_from_cache()] == [False, False]


def test_with_no_folder_for_the_cache_a_kernel_still_runs(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert [ran_from_cache(), ran_from_cache()] == [False, False]


def test_a_compiler_that_is_switched_off_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(sk.InputError, match="unset NUMBA_DISABLE_JIT"):
        ran_from_cache()


@pytest.mark.parametrize("edited", ["a/kernel.py", "maths.py", "b/deep.py", "b/named.py"])
def test_an_edit_in_any_folder_that_a_kernel_imports_changes_its_digest(tmp_path, edited):
    sources = {
        "a/kernel.py": "from ..maths import f\nfrom ..b import (\n    named as n,\n)\n",
        "maths.py": "from .b.deep import g\n",
        "b/deep.py": "from ..maths import f\n",
        "b/named.py": "",
        "b/unused.py": "",
    }

    def digest_after_edit(name):
        for file, text in sources.items():
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(text + "x = 1\n" * (file == name))
        return source_digest.__wrapped__(tmp_path / "a/kernel.py")

    assert digest_after_edit(None) == digest_after_edit("b/unused.py") != digest_after_edit(edited)


WITHOUT_PRIVATE_PARTS = """
import numba
from numba.core import codegen, serialize
numba.njit(lambda: 0)()  # so that numba has imported all that it needs itself
kept = codegen.JITCodeLibrary, serialize.dumps
del codegen.JITCodeLibrary, serialize.dumps
from spinkernel.kernels.runtime import shortcuts
codegen.JITCodeLibrary, serialize.dumps = kept
assert {getattr(shortcuts, name).__module__ for name in shortcuts.__all__} == {shortcuts.__name__}
import spinkernel as sk
print(sk.track(sk.cosy(wf_angle=1, chi1=0.1), [1000], method="turns").spin_y.item().hex())
"""


def test_a_numba_without_our_private_parts_gives_the_same_bits(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_PRIVATE_PARTS],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "public")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    expected = sk.track(sk.cosy(wf_angle=1, chi1=0.1), [1000], method="turns").spin_y.item()
    assert float.fromhex(done.stdout) == expected
    assert list((tmp_path / "public").rglob("*.nbc"))


def test_only_the_runtime_imports_numbas_insides():
    package = Path(sk.__file__).parent
    users = {
        file.relative_to(package).parent.as_posix()
        for file in package.rglob("*.py")
        if re.search(r"numba\.(core|np|cpython)|llvmlite", file.read_text(encoding="utf-8"))
    }
    assert users == {"kernels/runtime"}
