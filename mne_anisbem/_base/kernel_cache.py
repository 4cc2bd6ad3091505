"""Filling the cache of compiled kernels, from several processes at once."""

import gc
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_PATIENCE = 120  # seconds, for a kernel that another process is compiling


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Hold a lock file, or go on without one where the file system has no locks."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a timeout is an OSError
            stack.enter_context(FileLock(path, _PATIENCE))
        yield


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector, on which the compiler would spend a tenth more."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def taking_turns(dispatcher: Any) -> Any:
    """Let one process at a time compile a kernel; the next finds it in the cache.

    That also keeps numba's index whole, which two processes could write at once.
    """
    if not hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT is set
        return dispatcher
    load_or_compile, function = dispatcher.compile, dispatcher.py_func
    name = f"{function.__module__}.{function.__name__}.lock"

    def compile_in_turn(signature: Any) -> Any:
        # numba's own lock comes first, or two threads could wait for each other.
        with global_compiler_lock, _turn(Path(dispatcher.stats.cache_path, name)):
            with event.install_listener("numba:compile", _OnMiss()), _no_collection():
                return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


class _OnMiss(event.Listener):
    """Hears of each kernel that was not in the cache."""

    def on_start(self, event: Any) -> None:
        """Say so."""
        _announce()

    def on_end(self, event: Any) -> None:
        """Do nothing."""


@cache
def _announce() -> None:
    logging.getLogger("mne").info(
        "Compiling mne_anisbem's numerical code. That takes up to a minute, once: the "
        "result is kept for later calls."
    )
