"""How many cores the process may keep busy."""

import math
from collections.abc import Iterator
from pathlib import Path

import numba


def _quotas(
    root: Path = Path("/sys/fs/cgroup"), listing: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """Yield the CPU quota of each control group that holds this process, in cores."""
    try:
        lines = [line.split(":", 2) for line in listing.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in lines:
        if not controllers:  # version 2
            mounts, files = {""}, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts = {"cpu", controllers}
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (root / m / g for m in mounts for g in (group, *group.parents)):
            try:
                text = " ".join((folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
            except (OSError, ValueError):  # no such group, or its quota is "max"
                continue
            if quota > 0:
                yield math.ceil(quota / period)


def count_cores() -> int:
    """Count the cores within the CPU affinity, any quota, and NUMBA_NUM_THREADS."""
    return int(min([numba.config.NUMBA_NUM_THREADS, *_quotas()]))
