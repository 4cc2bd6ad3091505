"""MNE's ``verbose``, made safe for calls that overlap in threads.

MNE has one log level for the whole process. Each of its calls notes that level, sets
its own, and puts back what it noted; calls that overlap put back each other's.
"""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from threading import RLock, get_ident
from typing import Any, TypeVar, cast

import mne

from .messages import logger

_Function = TypeVar("_Function", bound=Callable[..., Any])
_lock = RLock()
_wanted: dict[int, int] = {}  # the level of each thread that is within a call
_found = [logging.NOTSET]  # the level before the first of those calls


def _settle() -> None:
    """Lose no thread's messages, and after the last call restore the user's level."""
    logger.setLevel(min(_wanted.values(), default=_found[0]))


@contextmanager
def log_level(verbose: Any) -> Iterator[None]:
    """Do what :func:`mne.use_log_level` does."""
    with _lock:
        if not _wanted:
            _found[0] = logger.level
        outer = _wanted.get(get_ident())
        if verbose is not None:
            mne.set_log_level(verbose)
        # Alone, a thread goes by the logger, which the user may have set meanwhile.
        inherited = logger.level if set(_wanted) == {get_ident()} else outer
        level = logger.level if verbose is not None else inherited
        _wanted[get_ident()] = _found[0] if level is None else level
        _settle()
    try:
        yield
    finally:
        with _lock:
            current = _wanted.pop(get_ident())
            if outer is not None:
                _wanted[get_ident()] = current if verbose is None else outer
            _settle()


def takes_verbose(function: _Function) -> _Function:
    """Do what :func:`mne.verbose` does."""
    position = list(inspect.signature(function).parameters).index("verbose")

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = args[position] if len(args) > position else kwargs.get("verbose")
        with log_level(given):
            return function(*args, **kwargs)

    wrapper.__doc__ = mne.verbose(function).__doc__
    return cast(_Function, wrapper)


@contextmanager
def quietly() -> Iterator[None]:
    """Call MNE, one thread at a time and without its chatter.

    The level is not raised, since other threads would lose their warnings.
    """
    thread = get_ident()

    def from_others(record: logging.LogRecord) -> bool:
        return get_ident() != thread

    with _lock:
        logger.addFilter(from_others)
        try:
            yield
        finally:
            logger.removeFilter(from_others)
