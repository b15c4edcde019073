"""Claims on a folder, on file systems with and without locks."""

import errno
import os
import socket
import subprocess
import sys
import threading

import pytest

from stochpop.core import folders
from stochpop.core.errors import InputError
from stochpop.core.folders import claimed
from tests.cases import CHECKOUT

fcntl = pytest.importorskip("fcntl")
LEASE = 0.6  # seconds
KILLED = f"""
import errno, fcntl, os, pathlib, sys
from stochpop.core import folders

def flock(*_):
    raise OSError(errno.ENOSYS, "no locks")

fcntl.flock, folders._LEASE_SECONDS = flock, {LEASE}
with folders.claimed(pathlib.Path(sys.argv[1])):
    os._exit(0)
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, None], ids=["Lustre", "NFS", "localflock"])
def without_locks(request, monkeypatch):
    """With `localflock` a lock is always granted, since other machines' are not seen."""

    def flock(*_):
        if request.param:
            raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_live_run_excludes_another(tmp_path, without_locks, monkeypatch):
    monkeypatch.setattr(folders, "_RENEWALS", 1000)
    with claimed(tmp_path / "out") as check:
        with pytest.raises(InputError, match="another run is writing"), claimed(tmp_path / "out"):
            pass
        check()
    assert not list(tmp_path.iterdir())


def test_a_job_killed_on_another_machine_does_not_block(tmp_path, without_locks, monkeypatch):
    monkeypatch.setattr(folders, "_LEASE_SECONDS", LEASE)
    subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=CHECKOUT, check=True)
    left = (tmp_path / ".lease").read_text()
    assert socket.gethostname() in left
    (tmp_path / ".lease").write_text(left.replace(socket.gethostname(), "another-node"))
    (tmp_path / ".lock").write_text("1\nanother-node\n")  # as filelock's fallback leaves it
    with claimed(tmp_path):
        assert "another-node" not in (tmp_path / ".lease").read_text()
    assert not list(tmp_path.iterdir())


def test_a_run_that_has_lost_its_lease_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_RENEWALS", 1000)

    def keep_checking(check):
        for _ in range(6000):
            check()
            threading.Event().wait(0.01)

    with claimed(tmp_path) as check:
        (tmp_path / ".lease").unlink()
        with pytest.raises(OSError, match="taken over"):
            keep_checking(check)
