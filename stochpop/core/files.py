"""Writing files so that a crash or a full disk leaves what was there."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial-"  # begins the name of what is still being written


def nearest_existing(folder: Path) -> Path:
    return next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())


def write_file(path: Path, content: bytes) -> None:
    """Through to the disk, so that a full one is found out now."""
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def replace_file(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    aside = path.with_name(PARTIAL + path.name)
    try:
        write_file(aside, content)
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(what: str, place: Path) -> Iterator[None]:
    """Say what could not be written, and where."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # one of ours, which says so already
            raise
        raise OSError(
            f"{what} could not be written to {place} ({error.strerror}); "
            "make room or allow writing there, and try again."
        ) from error
