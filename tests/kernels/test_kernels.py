"""The building blocks of the kernels."""

import ctypes
import platform
import re
import signal
import time

import numba
import numpy as np
import pytest
from llvmlite import binding
from pytest import approx
from scipy.spatial.transform import Rotation

from spinkernel.kernels.drive import turn_by_turn as turns
from spinkernel.kernels.drive.columns import READOUT
from spinkernel.kernels.rotations import chain
from spinkernel.kernels.runtime import kernel as jit


def test_a_chain_of_rotations_equals_scipys():
    vectors = np.random.default_rng(0).normal(size=(7, 3, 50)) * np.logspace(-9, 1.5, 50)
    expected = Rotation.identity(50)
    for vector in vectors:
        expected = Rotation.from_rotvec(vector.T) * expected
    assert approx(expected.as_quat(scalar_first=True), abs=3e-14) == chain(vectors)[:4].T


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64") or not binding.get_host_cpu_features()["fma"],
    reason="looks for x86 instructions",
)
def test_the_turn_kernel_is_packed_fma():
    loop = numba.njit(
        turns.track_block.compiled(parallel=False).py_func
    )  # a cached one has no text
    table, out, first = np.zeros((READOUT + 3, 1)), np.zeros((1, 1)), np.zeros(1, np.int64)
    arguments = table, False, first + 1, 0, 0, 1, np.zeros((3, 1)), first, out, out, out
    loop(1, 1, first.copy(), arguments)
    assembly = loop.inspect_asm(loop.signatures[0])
    assert len(re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%[yz]mm", assembly)) > 100


def test_ctrl_c_inside_a_callback_of_llvm_is_not_swallowed():
    @ctypes.CFUNCTYPE(None)
    def _raw_object_cache_notify():
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), jit._compiling():
            _raw_object_cache_notify()
            for _ in range(3000):
                time.sleep(0.01)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert hasattr(binding.ExecutionEngine, "_raw_object_cache_notify")
