"""The one place that says how kernels are compiled."""

import warnings
from collections.abc import Callable
from typing import Any

import numba

from .kernel_cache import taking_turns

# Freedom to reorder and fuse arithmetic, which vector code needs. NaN and
# infinity keep their meaning.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return taking_turns(numba.njit(function, cache=True, **options))
    except RuntimeError:  # numba found no folder that it may write to
        warnings.warn(
            "mne_anisbem cannot cache its compiled code, so every process compiles "
            "anew. Set NUMBA_CACHE_DIR to a writable folder.",
            RuntimeWarning,
            stacklevel=1,
        )
        return numba.njit(function, **options)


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
