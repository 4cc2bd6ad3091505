"""The one place that says how kernels are compiled."""

import gc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from .kernel_cache import KernelCache

# Freedom to reorder and fuse arithmetic, which vector code needs. NaN and
# infinity keep their meaning.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _without_collection(load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    """Pause the garbage collector, on which the compiler would spend a tenth more."""
    with global_compiler_lock:
        was_on = gc.isenabled()
        try:
            gc.disable()
            return load_or_compile(signature)
        finally:
            if was_on:
                gc.enable()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    dispatcher = numba.njit(function, **options)
    if numba.config.DISABLE_JIT:
        return dispatcher
    dispatcher.compile = partial(_without_collection, dispatcher.compile)
    try:
        dispatcher._cache = KernelCache(function)
    except (RuntimeError, OSError):  # no folder that may be written to, or no source
        warnings.warn(
            "mne_anisbem cannot cache its compiled code, so every process compiles "
            "anew. Set NUMBA_CACHE_DIR to a writable folder.",
            RuntimeWarning,
            stacklevel=1,
        )
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function, cached on disk and free of the interpreter lock.

    Kernels are serial. :mod:`.threads` runs them on chunks of the work.
    """
    return _compile(function, fastmath=_FASTMATH)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """Compile like :func:`kernel`, but into each caller: a call keeps a loop scalar."""
    return _compile(function, fastmath=_FASTMATH, forceinline=True)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile like :func:`kernel`, but round every operation as it is written."""
    return _compile(function, fastmath=False)
