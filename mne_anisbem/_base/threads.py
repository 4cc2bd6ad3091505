"""One thread pool for compiled kernels and BLAS alike.

Work is cut into short chunks that each run on one thread, with BLAS held to one
thread too. No two pools spin against each other, results do not depend on the
number of threads, and Ctrl-C waits only for the chunks that have started.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from queue import SimpleQueue
from threading import Lock, Thread, local
from typing import Any, TypeVar

import numba
import numpy as np

from . import cgroups
from .serial_blas import serial_blas, serial_in_new_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

# OpenBLAS builds keep buffers for a limited number of simultaneous callers.
_MOST_THREADS = 48


class _Job:
    """A task, which the first thread to claim it runs."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self.task = task
        self.error: BaseException | None = None
        self.claim = Lock()
        self.unfinished = Lock()
        self.unfinished.acquire()

    def run(self) -> None:
        """Run the task here, unless it has been claimed."""
        if self.claim.acquire(blocking=False):
            try:
                self.value = self.task()
            except BaseException as error:
                self.error = error
            self.unfinished.release()

    def result(self, *, or_run: bool = True) -> Any:
        """Return the task's value or raise its error, running it here if need be."""
        if or_run:
            self.run()
        with self.unfinished:
            if self.error is not None:
                raise self.error
            return self.value


class _Pool:
    """Threads that take jobs from a queue, and that Ctrl-C cannot leave waiting.

    The executor of the standard library stands on events and semaphores. Those are
    written in Python, so Ctrl-C can strike while they hold a lock, which then stays
    held. A plain lock and a simple queue act in one step.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.closed = False
        self.jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self.threads: list[Thread] = []

    def start(self) -> None:
        """Start every thread before there is work, so that none works unlisted."""
        for _ in range(self.size):
            thread = Thread(target=self._serve, name="mne_anisbem", daemon=True)
            thread.start()
            self.threads.append(thread)

    def submit(self, task: Callable[[], Any]) -> _Job:
        """Queue a task."""
        self.jobs.put(job := _Job(task))
        return job

    def _serve(self) -> None:
        _served.set(self)
        serial_in_new_thread()
        while (job := self.jobs.get()) and not self.closed:
            job.run()
            del job  # its result may be large
        self.jobs.put(None)  # wakes the next thread


# The pool's own threads see None here, so nested work runs in place.
_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)
_served: ContextVar[_Pool | None] = ContextVar("served", default=None)  # by a thread

if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=lambda: _pool.set(None))


def count_cores() -> int:
    """Count the cores within the CPU affinity, any quota, and NUMBA_NUM_THREADS."""
    return int(min([numba.config.NUMBA_NUM_THREADS, *cgroups.cpu_quotas()]))


def count_threads(n_jobs: int | None) -> int:
    """Turn ``n_jobs`` into a number of threads.

    None means those of the pool that is open, or else every core that the process may
    use, within ``OMP_NUM_THREADS``; joblib and Dask set that in their workers.
    """
    if n_jobs is None and (pool := _pool.get()) is not None:
        return pool.size
    cores = min(count_cores(), _MOST_THREADS)
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        return min(cores, int(limit) or cores) if limit.isdecimal() else cores
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            "n_jobs must be None (all cores), a number of threads, or negative to "
            f"count back from all cores, got {n_jobs!r}."
        )
    return min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)


@contextmanager
def use_threads(n_jobs: int | None) -> Iterator[None]:
    """Give :func:`parallel_map` a pool of threads. None keeps one that is open."""
    if n_jobs is None and _pool.get() is not None:
        yield
        return
    with open_pool(count_threads(n_jobs)):
        yield


@contextmanager
def open_pool(size: int) -> Iterator[None]:
    """Give :func:`parallel_map` that many threads, whatever the environment says."""
    outer = _pool.get()
    pool = _Pool(min(size, _MOST_THREADS))
    with serial_blas():
        try:
            pool.start()
            _pool.set(pool)
            yield
        finally:
            pool.closed = True
            pool.jobs.put(None)
            _pool.set(outer)
            for thread in pool.threads:
                thread.join()


def has_spare_core() -> bool:
    """Say whether the call that is under way may use more than one core."""
    pool = _pool.get() or _served.get()
    return pool is not None and pool.size > 1


def check_cancelled() -> None:
    """End a long task whose result nobody waits for any more."""
    if (pool := _served.get()) is not None and pool.closed:
        raise CancelledError


def stream(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield ``task(item)`` in order, computed by the pool if there is one."""
    pool = _pool.get()
    items = list(items)
    if pool is None or len(items) < 2:
        for item in items:
            check_cancelled()
            yield task(item)
        return
    jobs = deque(pool.submit(partial(task, item)) for item in items)
    try:
        while jobs:
            yield jobs.popleft().result(or_run=pool.closed)
    finally:
        for job in jobs:  # nobody wants these any more
            job.claim.acquire(blocking=False)


def parallel_map(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply ``task`` to every item, in the pool if there is one."""
    pool = _pool.get()
    items = list(items)
    if pool is None or len(items) < 2:
        return list(stream(task, items))
    results = {}
    left = deque(enumerate(items))

    def work() -> None:
        try:
            while True:
                check_cancelled()
                try:
                    i, item = left.popleft()
                except IndexError:
                    return
                results[i] = task(item)
        finally:
            left.clear()  # after an error, nobody starts another chunk

    # This thread works too: short chunks are done before a sleeping one has woken.
    helpers = [pool.submit(work) for _ in range(min(pool.size, len(items)) - 1)]
    token = _pool.set(None)
    try:
        work()
    except Exception:
        for helper in helpers:  # the caller may recover, and must find them idle
            with suppress(Exception):
                helper.result()
        raise
    finally:
        _pool.reset(token)
    for helper in helpers:
        helper.result()
    return [results[i] for i in range(len(items))]


def submit(task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task on a spare thread, and return the function that gives its result.

    The task must not log or warn, so that messages keep their order.
    """
    pool = _pool.get()
    return task if pool is None or pool.size == 1 else pool.submit(task).result


def chunks(stop: int, size: int, start: int = 0) -> list[slice]:
    """Cut ``range(start, stop)`` into slices of at most ``size``."""
    return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]


def even_chunks(stop: int, size: int, start: int = 0) -> list[slice]:
    """Cut like :func:`chunks`, but into an even number of like length, if worth it."""
    n = stop - start
    count = 2 * -(-n // (2 * size)) if n > size // 4 else 1
    return chunks(stop, max(-(-n // count), 1), start)


class Scratch(local):
    """Single-precision work arrays that each thread reuses from chunk to chunk."""

    def zeros(
        self, name: str, shape: tuple[int, ...], n: int | None = None
    ) -> np.ndarray:
        """Return the first n rows of this thread's array of that name, cleared."""
        if name not in vars(self):
            setattr(self, name, np.empty(shape, np.float32))
        array: np.ndarray = getattr(self, name)[:n]
        array.fill(0)
        return array
