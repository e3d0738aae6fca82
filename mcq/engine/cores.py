"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def cores() -> int:
    """Those that it is bound to, but no more than a container's CPU quota pays for."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(bound or 1, cpu_quota(_CONTROL_GROUPS, _OWN_GROUPS)))


@cache
def cpu_quota(mount: Path, membership: Path) -> float:
    """The tightest quota, in cores, on the process's control group and on those above it."""
    quotas = [math.inf]
    for folder in _groups(mount, membership):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # v2, v1
            with suppress(OSError, ValueError, ZeroDivisionError):  # no quota is "max" or -1
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                quotas.append(int(quota) / int(period))
    return min(quota for quota in quotas if quota > 0)


def _groups(mount: Path, membership: Path) -> Iterator[Path]:
    """A container may see its own group at the top of the mount, whatever its path says."""
    yield from (mount, mount / "cpu")
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                yield from (mount / controllers / part for part in (group, *group.parents))
