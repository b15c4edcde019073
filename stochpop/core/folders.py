"""Keeping a folder to one run at a time.

Two locks are held. The system's own ends with its process, but Lustre and NFS may be mounted
without it, or with one that other machines do not see. A lease is a file that its holder keeps
touching: it works everywhere, and lapses when a job is killed.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from stochpop.core.errors import InputError
from stochpop.core.files import PARTIAL, nearest_existing, writing

_LOCK, _LEASE = ".lock", ".lease"
_LEASE_SECONDS = 30.0  # longer than a busy file server usually stalls
_RENEWALS = 30  # within that time, so that a live holder is soon seen to be one
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[Callable[[], None]]:
    """It yields a check that the claim still holds, since a suspended job can lose its lease."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder} is not a folder that can be written to; choose another.")
    with contextlib.ExitStack() as stack:
        with writing("the results", folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, folder, nearest)
            stack.enter_context(_locked(folder))
            lease = stack.enter_context(_leased(folder))

        def check() -> None:
            if lease.compromise and lease.compromise.reason != "refresh-failed":
                raise OSError(f"another run has taken over {folder}; let that one finish.")

        for left in folder.glob(f"{PARTIAL}*"):  # by a run that was killed
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        yield check


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    # The fallback is a file that never lapses if its job was killed on another machine.
    lock = filelock.FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        # NFS can keep the lock of a machine that has crashed.
        raise _taken(folder, f" If its machine has crashed, remove {folder / _LOCK}.") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()


@contextlib.contextmanager
def _leased(folder: Path) -> Iterator[filelock.SoftFileLease]:
    """A dead holder on this machine is seen at once; one elsewhere, when its lease has lapsed."""
    file, renewal = folder / _LEASE, _LEASE_SECONDS / _RENEWALS
    lease = filelock.SoftFileLease(file, lease_duration=_LEASE_SECONDS, heartbeat_interval=renewal)
    touches: set[int] = set()

    def is_renewed() -> bool:
        # Opening a file makes NFS ask the server, where `stat` would answer from its cache.
        with contextlib.suppress(OSError), open(file, "rb") as opened:
            touches.add(os.fstat(opened.fileno()).st_mtime_ns)
        return len(touches) > 1

    try:
        lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=is_renewed)
    except filelock.Timeout:
        raise _taken(folder) from None
    try:
        yield lease
    finally:
        lease.release()


def _taken(folder: Path, advice: str = "") -> InputError:
    return InputError(
        f"another run is writing to {folder}; wait for it, or choose another folder.{advice}"
    )


def _remove_if_empty(folder: Path, nearest: Path) -> None:
    """A run that wrote nothing leaves nothing."""
    with contextlib.suppress(OSError):
        for made in (folder.absolute(), *folder.absolute().parents):
            if made == nearest:
                break
            made.rmdir()
