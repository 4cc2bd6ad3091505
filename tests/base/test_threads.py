"""The pool of threads: its size, and how it stops."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import threadpoolctl
from heads import ELECTRODES, RADII, ball_points, gain, sphere_model
from numpy.testing import assert_array_equal

import mne_anisbem as ab
from mne_anisbem._base import cgroups, serial_blas, threads
from mne_anisbem._core.bem import boundary_operators


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr(cgroups, "cpu_quotas", lambda: ())


def pool_threads():
    return [t for t in threading.enumerate() if t.name.startswith("mne_anisbem")]


def test_threads_change_nothing_and_are_given_back():
    model = sphere_model(3, skull_anisotropy=10)
    before = threadpoolctl.threadpool_info()
    electrodes, points = RADII[-1] * ELECTRODES, ball_points(30, 0.07)
    one, two = (gain(model, electrodes, points, n_jobs=n) for n in (1, 2))
    assert_array_equal(one, two)
    assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_the_meaning_of_n_jobs(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = [threads.count_threads(n) for n in (None, 3, 99, -1, -2, -99)]
    assert counts == [8, 3, 8, 8, 7, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.count_threads(None) == 2
    for wrong in (0, 1.5, "all"):
        with pytest.raises(ValueError, match="n_jobs"):
            threads.count_threads(wrong)


@pytest.fixture
def ctrl_c():
    """Give a function that presses Ctrl-C. A background job would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_abandons_the_work_that_is_left(monkeypatch, ctrl_c):
    calls, strip = [], boundary_operators._strip

    def interrupt_once(*arguments):
        calls.append(arguments[3])
        strip(*arguments)
        if arguments[3] == 0:
            ctrl_c()

    model = sphere_model(4)
    monkeypatch.setattr(boundary_operators, "_strip", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        ab.make_aniso_bem_solution(model, n_jobs=2)
    assert len(calls) < 80  # of the scalp's 160 strips
    assert not pool_threads()


@pytest.mark.parametrize("hand_out", [threads.parallel_map, threads.stream])
@pytest.mark.parametrize(
    ("owner", "step"),
    [
        (serial_blas, "_libraries"),
        (threading.Thread, "start"),
        (threads._Pool, "submit"),
    ],
)
def test_ctrl_c_in_the_pools_own_steps(monkeypatch, hand_out, owner, step):
    """Interrupt the first such step, then the second, until none is left."""
    original, begun, ended = getattr(owner, step), [], []

    def interrupted(*arguments):
        nonlocal calls
        if threading.current_thread() is not threading.main_thread():
            return original(*arguments)
        result, calls = original(*arguments), calls + 1
        if calls == moment:
            time.sleep(0.01)  # lets a new thread take up work
            raise KeyboardInterrupt
        return result

    def chunk(i):
        begun.append(i)
        time.sleep(0.05)
        ended.append(i)

    monkeypatch.setattr(owner, step, interrupted)
    for moment in range(1, 5):
        calls = 0
        begun.clear()
        ended.clear()
        try:
            with threads.use_threads(2):
                list(hand_out(chunk, range(20)))
        except KeyboardInterrupt:
            assert len(ended) == len(begun) < 20
            assert threads._pool.get() is None
        else:
            assert moment > 1
            break
        for thread in pool_threads():
            thread.join(10)
        assert not pool_threads()


def test_a_long_task_notices_that_it_was_abandoned():
    started, steps = threading.Event(), []

    def chunk(_):
        if threading.current_thread() is threading.main_thread():
            started.wait(10)
            raise KeyboardInterrupt
        started.set()
        threads.parallel_map(lambda step: steps.append(time.sleep(0.01)), range(1000))

    with pytest.raises(KeyboardInterrupt), threads.use_threads(2):
        threads.parallel_map(chunk, range(2))
    assert len(steps) < 1000


@pytest.mark.parametrize("size", [1, 2])
def test_a_task_that_runs_ahead_gives_its_result_or_its_error(size):
    with threads.open_pool(size):
        good, bad = threads.submit(lambda: 6 * 7), threads.submit(lambda: 1 / 0)
        assert threads.parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]
        assert good() == 42
        with pytest.raises(ZeroDivisionError):
            bad()


EVERY_MOMENT = """
import faulthandler, itertools, sys
from mne_anisbem._base import threads

def interrupt(frame, event, argument):
    global left
    if event in ("call", "c_return"):  # where Python looks for signals
        left -= 1
        if left == 0:
            raise KeyboardInterrupt

def job():
    with threads.open_pool(2):
        ahead = threads.submit(lambda: 7)
        mapped = threads.parallel_map(abs, [-1, -2, -3])
        return [*mapped, *threads.stream(abs, [-4, -5, -6]), ahead()]

job()
faulthandler.dump_traceback_later(120, exit=True)  # a hang
for moment in itertools.count(1):
    left = moment
    sys.setprofile(interrupt)
    try:
        job()
    except (KeyboardInterrupt, RuntimeError):  # the latter from within Thread.start
        pass
    sys.setprofile(None)
    assert job() == [1, 2, 3, 4, 5, 6, 7]
    if left > 0:
        break
print(moment)
"""


def test_ctrl_c_at_every_moment_of_a_pools_life():
    """The call returns, the next one works, and the process exits."""
    command = [sys.executable, "-c", EVERY_MOMENT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 100
