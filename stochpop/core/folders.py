"""Keeping a folder to one run at a time."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from stochpop.core.errors import InputError
from stochpop.core.files import PARTIAL, nearest_existing, writing


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system drops the lock when a process dies, so none is ever stale."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder} is not a folder that can be written to; choose another.")
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    with writing("the results", folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another folder."
            ) from None
    try:
        for left in folder.glob(f"{PARTIAL}*"):  # by a run that was killed
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / ".lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):  # only if empty: a run that wrote nothing leaves nothing
            for made in (folder.absolute(), *folder.absolute().parents):
                if made == nearest:
                    break
                made.rmdir()
