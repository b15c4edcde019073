"""Refusing at once what would not fit in memory or on the disk."""

import shutil
from pathlib import Path

import psutil

from stochpop.core.errors import InputError
from stochpop.core.files import nearest_existing
from stochpop.core.printing import in_bytes
from stochpop.ensemble.parallel.cgroups import memory_limit

_ALWAYS_FITS = 2**26  # bytes: less than JAX itself takes, so not worth asking the system about


def free_memory() -> int:
    """In bytes. Containers and SLURM allow a process less than the machine has."""
    used = psutil.Process().memory_info().rss
    return int(max(min(psutil.virtual_memory().available, memory_limit() - used), 0))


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
