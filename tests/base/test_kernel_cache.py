"""Compiling: from several processes at once, and in a read-only folder."""

import os
import subprocess
import sys

import pytest

KERNELS = """
from mne_anisbem._base.jit import kernel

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


@pytest.mark.slow
def test_compiling_starts_no_process_that_the_exit_would_wait_for(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    script = """
import psutil, kernels
from mne_anisbem._base.threads import open_pool

with open_pool(2):
    assert kernels.twice(1) == 2
assert not psutil.Process().children()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
