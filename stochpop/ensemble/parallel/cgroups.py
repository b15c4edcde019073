"""What Linux's control groups allow this process, as set by a container or a scheduler.

Both versions of them are read. A group is held to its own limit and to those of its ancestors.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """In bytes, or infinity."""
    limits = [math.inf]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((group / name).read_text()))
    return min(limits)


@functools.cache
def cpu_quota() -> float:
    """How many cores' worth of time may be used, or infinity."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((group / it).read_text() for it in names).split())
                if quota > 0:  # the first version writes -1 for none
                    quotas.append(quota / period)
    return min(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's groups, and of those of their ancestors that are mounted."""
    for membership in _lines("cgroup"):
        _, controllers, group = membership.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for root, folder in _mounts(controller if controllers else None):
            # A container mounts only its own part of the tree.
            within = PurePosixPath(group).is_relative_to(root) and ".." not in group.split("/")
            place = PurePosixPath(group).relative_to(root) if within else PurePosixPath()
            yield from (folder / each for each in (place, *place.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """The group at the top of each mount, and its folder. The second version has no controller."""
    for line in _lines("mountinfo"):
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if (kind == "cgroup" and controller in options) if controller else kind == "cgroup2":
            root, folder = (field.replace(r"\040", " ") for field in mount[3:5])
            yield root, Path(folder)


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return []
