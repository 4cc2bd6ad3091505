"""The limits that Linux's control groups, of versions 1 and 2, put on this process."""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_LISTING = Path("/proc/self/cgroup")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of each group that holds this process, and of those above it."""
    for line in _lines(_LISTING):
        _, controllers, path = line.split(":", 2)  # version 2 names no controllers
        if controller in controllers.split(",") or not controllers:
            group = Path(path.lstrip("/"))
            for mount in {controllers, controller} if controllers else {""}:
                yield from (_ROOT / mount / each for each in (group, *group.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Read those of the files that exist. "max" and -1 mean no limit, and are left."""
    text = " ".join(line for name in files for line in _lines(group / name))
    return [int(word) for word in text.split() if word.isdecimal()]


def cpu_quotas() -> Iterator[int]:
    """Yield each group's quota, in cores."""
    for group in _groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota:
                yield math.ceil(quota / period)


def memory_left() -> Iterator[int]:
    """Yield the bytes left under each group's limit, or the mark that throttles it."""
    for group in _groups("memory"):
        limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
        usage = _numbers(group, "memory.current", "memory.usage_in_bytes")
        if limits and usage:
            yield max(min(limits) - max(usage[0] - _clean_cache(group), 0), 0)


def _clean_cache(group: Path) -> int:
    """Count the bytes of cached files that Linux gives back on demand."""
    sizes = dict(line.split() for line in _lines(group / "memory.stat") if line)

    def total(*names: str) -> int:  # version 1 counts the groups below as "total_"
        return sum(int(sizes.get(f"total_{n}", sizes.get(n, 0))) for n in names)

    cached = total("active_file", "inactive_file", "slab_reclaimable")
    return max(cached - total("dirty", "writeback", "file_dirty", "file_writeback"), 0)
