"""How much memory a job may take, and the refusal when it would take more."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

LIMIT_KEY = "MNE_ANISBEM_MEMORY_LIMIT"
_UNITS = {"K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "": 1e9}
# For control groups of versions 2 and 1: the files of the limit and of the usage, and
# how the statistics add up to the clean cache, which the kernel gives back on demand.
_VERSION_2 = (
    "memory.max",
    "memory.current",
    dict(
        active_file=1,
        inactive_file=1,
        slab_reclaimable=1,
        file_dirty=-1,
        file_writeback=-1,
    ),
)
_VERSION_1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    dict(
        total_active_file=1, total_inactive_file=1, total_dirty=-1, total_writeback=-1
    ),
)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _container_room(
    root: Path = Path("/sys/fs/cgroup"), listing: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """Yield the bytes left under each control group that holds this process."""
    for _, controllers, path in (line.split(":", 2) for line in _lines(listing)):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, signs = _VERSION_1 if controllers else _VERSION_2
        group = Path(path.lstrip("/"))
        for folder in (root / controllers / g for g in (group, *group.parents)):
            try:
                most, used = map(int, _lines(folder / limit) + _lines(folder / usage))
            except ValueError:  # no such group, or its limit is "max"
                continue
            rows = (line.partition(" ") for line in _lines(folder / "memory.stat"))
            cache = sum(signs[key] * int(size) for key, _, size in rows if key in signs)
            yield max(most - used + min(max(cache, 0), used), 0)


def memory_limit() -> float:
    """Return the bytes that a job may take: the user's limit, or what is free."""
    import mne

    setting = mne.get_config(LIMIT_KEY)
    if setting is not None:
        found = re.fullmatch(r"(\d+\.?\d*) *([KMGT]?)B?", setting.strip().upper())
        if not found:
            raise ValueError(
                f"{LIMIT_KEY} must be a size such as '8GB' or '500MB', got {setting!r}."
            )
        return float(found[1]) * _UNITS[found[2]]
    room = [psutil.virtual_memory().available, *_container_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - process.memory_info().vms)
    return min(room)


def gigabytes(size: float) -> str:
    """Write a number of bytes for a message."""
    return f"{size / 1e9:,.{1 if size >= 1e9 else 3}f} GB"


def require_memory(size: float, job: str, cure: str | Callable[[float], str]) -> None:
    """Refuse a job of ``size`` bytes that is past the limit.

    ``cure`` is a sentence on what would fit, or makes one from the limit.
    """
    limit = memory_limit()
    if size > limit:
        raise MemoryError(
            f"{job} needs about {gigabytes(size)} of memory, but the limit is "
            f"{gigabytes(limit)}. {cure(limit) if callable(cure) else cure} The limit "
            f"is the free memory, unless {LIMIT_KEY} is set (to '32GB', say)."
        )
