"""The kernels that depend on the width of a register, at each width."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from crowdsource_core.fit.kernels.prefetch import aligned
from crowdsource_core.fit.kernels.simd import _transposer, constant, load, store, totals

GALAXIES = Path(__file__).parents[1] / "test_galaxies.py"


@pytest.mark.parametrize("side", [8, 16])
def test_a_block_is_transposed(side):
    transpose, block = _transposer(side), np.arange(2 * side**2, dtype=np.float32).reshape(side, -1)
    numba.njit(lambda array: transpose(array, 0, side, 2 * side))(block)
    np.testing.assert_array_equal(block[:, side:], block[:, :side].T)


@pytest.mark.parametrize("lanes", [8, 16])
def test_eight_vectors_are_summed_each_by_itself(lanes):
    @numba.njit
    def add_up(rows, n, out):
        first = load(rows, 0, n), load(rows, lanes, n), load(rows, 2 * lanes, n), load(rows, 3 * lanes, n)
        rows = rows[4:]
        rest = load(rows, 0, n), load(rows, lanes, n), load(rows, 2 * lanes, n), load(rows, 3 * lanes, n)
        store(out, 0, totals(first + rest))

    rows, out = np.random.default_rng(0).integers(99, size=(8, lanes)).astype("f4"), np.empty(8, "f4")
    add_up(rows, constant(lanes), out)
    np.testing.assert_array_equal(out, rows.sum(1))


def test_aligned_zeros_begin_on_a_line_of_the_cache():
    arrays = [aligned((3, width)) for width in range(1, 40)]
    assert [array.shape for array in arrays] == [(3, width) for width in range(1, 40)]
    assert not any(array.ctypes.data % 64 or array.any() for array in arrays)


def test_galaxies_are_drawn_rightly_on_a_processor_with_narrow_registers():
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", "-q", f"{GALAXIES}::test_a_stamp_is_the_inverse_transform"]
    run = subprocess.run(command, env=plain, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


def test_bounds_are_checked_when_asked_for(tmp_path):
    script = """
import numpy as np
from crowdsource_core.fit.kernels.simd import kernel, load8, total
read = kernel(lambda pixels, start: total(load8(pixels, start)))
print(read(np.ones(9, np.float32), 1))
read(np.ones(9, np.float32), 2)
"""
    variables = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True)
    assert ended.stdout == "8.0\n" and ended.stderr.endswith("IndexError: a vector is out of bounds\n")
