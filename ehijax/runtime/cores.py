"""How many processor cores this process may keep busy."""

import contextlib
import functools
import math
import os
from pathlib import Path

MAX_CORES = 4096

_chosen: int | None = None


def cores() -> int:
    """The number of threads among which work is shared."""
    return _chosen or _available()


def use_cores(count: int | None) -> None:
    """Share work among `count` threads from now on, or with None among all the cores there are."""
    global _chosen
    _chosen = count


def cpu_quota(membership: Path, mount: Path) -> float:
    """The cores' worth of time that Linux's control groups allow, infinite if they set no limit.

    A container sees all the cores of its host, but is paused once it has used its quota.

    Args:
        membership: the file that lists the groups of this process.
        mount: the folder of all groups.
    """
    quota = math.inf
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                for level in (group, *group.parents):  # the limit of each outer group holds too
                    quota = min(quota, _own_quota(mount / controllers / level))
    return quota


def _own_quota(group: Path) -> float:
    """Versions 2 and 1 of control groups write "max" and −1 for no limit."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            time, period = map(int, " ".join((group / x).read_text() for x in files).split())
            if time > 0 and period > 0:
                return time / period
    return math.inf


@functools.cache
def _available() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = cpu_quota(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return math.ceil(min(count or 1, quota))
