"""Refusing at once what would not fit in memory or on the disk."""

import contextlib
import shutil
from pathlib import Path

import psutil

from stochpop.core.errors import InputError
from stochpop.core.files import nearest_existing
from stochpop.core.printing import in_bytes

_ALWAYS_FITS = 2**26
_GROUPS = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """In bytes. Containers and SLURM allow a process less than the machine has."""
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(it - used for it in _allowances())]), 0)


def check_memory(size: float, request: str, remedy: str) -> None:
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(
            f"{request} would take {in_bytes(size)} of memory, and {in_bytes(free)} is free; "
            f"{remedy}."
        )


def check_disk(size: float, folder: Path, request: str, remedy: str) -> None:
    if size > (free := shutil.disk_usage(nearest_existing(folder)).free):
        raise InputError(
            f"{request} would take {in_bytes(size)} in {folder}, and {in_bytes(free)} is free; "
            f"{remedy}."
        )


def _allowances() -> list[int]:
    """The limits of this process's control groups on Linux, in both versions of them."""
    lines, limits = [], []
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, place in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(place), *Path(place).parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    file = _GROUPS / controllers / group.relative_to("/") / name
                    limits.append(int(file.read_text()))
    return limits
