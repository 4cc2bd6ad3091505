"""Messages, warnings and progress bars, all under MNE's ``verbose``."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from threading import RLock

import numpy as np
from tqdm.auto import tqdm

logger = logging.getLogger("mne")
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


class _Bar(tqdm):
    """A bar that starts no thread, and leaves multiprocessing's start method open."""

    monitor_interval = 0


_Bar.set_lock(RLock())


def warn(message: str) -> None:
    """Raise a RuntimeWarning that points at the user's call."""
    import mne.utils

    for messages in _collectors.get():
        messages.append(message)
    mne.utils.warn(
        message, module="mne_anisbem", ignore_namespaces=("mne", "mne_anisbem")
    )


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that gets a copy of this thread's warnings, shown or not."""
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), messages))
    try:
        yield messages
    finally:
        _collectors.reset(token)


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], object]]:
    """Show a bar, and yield a function that advances it by a fraction of the whole."""
    with _Bar(
        total=1.0,
        desc=title,
        bar_format="    {desc}: {percentage:3.0f}%|{bar}| {elapsed}",
        disable=logger.getEffectiveLevel() > logging.INFO,
        leave=False,
    ) as bar:
        yield lambda step: bar.disable or bar.update(min(step, 1.0 - bar.n))


def format_mm(point: np.ndarray | Sequence[float]) -> str:
    """Write a position given in metres for a message, in mm."""
    return "({:.1f}, {:.1f}, {:.1f}) mm".format(*(1e3 * np.asarray(point)))


def join_names(names: Sequence[object], most: int = 20) -> str:
    """Join names for a message, leaving out the tail of a long list."""
    text = ", ".join(str(name) for name in names[:most])
    return text if len(names) <= most else f"{text} and {len(names) - most} more"
