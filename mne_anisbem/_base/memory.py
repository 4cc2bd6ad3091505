"""How much memory a job may take, and the refusal when it would take more."""

import os
import re
from collections.abc import Callable, Iterator

import psutil

from . import cgroups

LIMIT_KEY = "MNE_ANISBEM_MEMORY_LIMIT"
_UNITS = {"K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "": 1e9}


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
    return max(min(_free_memory()), 0)


def _free_memory() -> Iterator[float]:
    """Yield the bytes that the machine, and each limit on the process, have left."""
    machine = psutil.virtual_memory()
    process = psutil.Process()
    used = process.memory_info()
    # macOS compresses the pages of other programs to make way, and counts them as free.
    yield machine.available + (max(machine.active - used.rss, 0) if psutil.MACOS else 0)
    yield from cgroups.memory_left()
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            yield address_space - used.vms
    # SLURM may watch a job without control groups. It counts in MiB, and 0 is no limit.
    cpus = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    if mebibytes := _slurm("MEM_PER_NODE") or cpus * _slurm("MEM_PER_CPU"):
        yield mebibytes * 2**20 - used.rss


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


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
