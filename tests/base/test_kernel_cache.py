"""Compiling: from several processes at once, in a read-only folder, and ahead."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_anisbem._base import kernel_cache, threads
from mne_anisbem._fields import compile_ahead

KERNELS = """
from mne_anisbem._compute.jit import kernel

@kernel
def twice(x):
    return 2 * x
"""
CALL = """
import logging, sys
import kernels

logging.basicConfig(level="INFO", stream=sys.stdout)
values = [3, 0.25][:: int(sys.argv[1])]
assert [kernels.twice(x) for x in values] == [2 * x for x in values]
print(sum(kernels.twice.stats.cache_misses.values()))
"""


def call(folder, orders, **environment):
    """Run the kernel in a process for each order, at once, and return their lines."""
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    command = [sys.executable, "-W", "error", "-c", CALL]
    processes = [
        subprocess.Popen([*command, order], cwd=folder, env=env, stdout=subprocess.PIPE)
        for order in orders
    ]
    lines = [process.communicate()[0].decode().splitlines() for process in processes]
    assert [process.returncode for process in processes] == [0] * len(orders)
    return lines


@pytest.mark.slow
def test_processes_that_start_at_once_compile_each_signature_once(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    outputs = call(tmp_path, ["1", "-1", "1"])
    assert sum(int(lines[-1]) for lines in outputs) == 2
    for *said, compiled in outputs:
        assert sum("Compiling" in line for line in said) == (compiled != "0")
    assert call(tmp_path, ["1"]) == [["0"]]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache by XDG")
def test_the_users_cache_serves_where_the_package_cannot_be_written_to(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "__pycache__").touch()  # stops root too, as permissions would not
    user = dict(XDG_CACHE_HOME=str(tmp_path / "user"))
    assert call(tmp_path, ["1"], **user)[0][-1] == "2"
    assert call(tmp_path, ["1"], **user) == [["0"]]


@pytest.mark.parametrize("size", [1, 2])
def test_a_second_process_compiles_only_if_the_call_has_a_second_core(
    monkeypatch, size
):
    started = []
    monkeypatch.setattr(kernel_cache, "_start_ahead", lambda: started.append(True))
    with threads.open_pool(size):
        list(threads.stream(kernel_cache._OnMiss().on_start, range(2)))
        threads.run(kernel_cache._OnMiss().on_start, range(2))
    assert len(started) == 4 * (size > 1)


def test_the_cubes_that_are_solved_ahead():
    potentials = compile_ahead.solve_elements()  # odd about the middle of the cube
    assert potentials.argmax() == 0
    assert np.ptp(potentials + potentials[::-1]) < 1e-5 * np.ptp(potentials)
    assert_allclose(compile_ahead.solve_voxels(), [1, 0, 0], atol=2e-3)
