"""Showing how far long work has got, on standard error."""

import contextlib
import sys
import time
from collections.abc import Iterator

from tqdm.auto import tqdm

_PATIENCE = 5.0  # seconds for which nobody wonders whether a call has hung
_FIRST_INTERVAL, _LONGEST_INTERVAL = 10.0, 3600.0  # seconds between the lines of a log
_COUNTED = "{desc}: {n_fmt}{unit} [{elapsed}, {rate_fmt}]"
_SHARE = (
    "{desc}: {percentage:.0f}%, {n_fmt} of {total_fmt}{unit} [{elapsed}<{remaining}, {rate_fmt}]"
)


class ProgressBar:
    """Counts the work that is done. By itself it shows nothing."""

    def __init__(self, description: str, done: int) -> None:
        self.description, self.done = description, done

    def update(self, count: int = 1) -> None:
        self.done += count

    def set_description(self, description: str) -> None:
        self.description = description

    def close(self) -> None:
        """Call it before printing anything else. It may be called again."""


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, description: str, unit: str, total: int | None = None, done: int = 0
) -> Iterator[ProgressBar]:
    """A bar on a terminal or in a notebook, and a few plain lines in a file or a pipe.

    Args:
        progress: True shows it at once, None once the work has lasted several seconds, and
            False never.
        description: What is being done, such as "profiling".
        unit: What is counted, such as "paths".
        total: How many there are to do, if that is known.
        done: How many were done before.
    """
    if sys.stderr is None or not (progress or progress is None):
        bar = ProgressBar(description, done)
    else:
        kind = _Drawn if _is_interactive() else _Logged
        bar = kind(description, done, f" {unit}", total, 0.0 if progress else _PATIENCE)
    with contextlib.closing(bar):
        yield bar


def _is_interactive() -> bool:
    """A notebook's standard error is no terminal, though it can redraw a line."""
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()


class _Drawn(ProgressBar):
    def __init__(
        self, description: str, done: int, unit: str, total: int | None, delay: float
    ) -> None:
        super().__init__(description, done)
        counts = {"total": total, "initial": done, "unit": unit, "unit_scale": _is_large(total)}
        self._bar = tqdm(desc=description, delay=delay, miniters=0, **counts)

    def update(self, count: int = 1) -> None:
        super().update(count)
        self._bar.update(count)

    def set_description(self, description: str) -> None:
        super().set_description(description)
        # tqdm's `set_description` adds a second colon, and its refresh ignores the delay.
        self._bar.set_description_str(description, refresh=False)
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()


class _Logged(ProgressBar):
    """The interval between lines doubles, and a last line says where the work ended."""

    def __init__(
        self, description: str, done: int, unit: str, total: int | None, delay: float
    ) -> None:
        super().__init__(description, done)
        self._unit, self._total, self._before = unit, total, done
        self._began = time.monotonic()
        self._due, self._interval = self._began + delay, _FIRST_INTERVAL
        self._written: int | None = None  # the count in the latest line
        self.update(0)

    def update(self, count: int = 1) -> None:
        super().update(count)
        if (now := time.monotonic()) >= self._due:
            self._due = now + self._interval
            self._interval = min(2 * self._interval, _LONGEST_INTERVAL)
            self._write()

    def close(self) -> None:
        if self._written not in (None, self.done):
            self._write()

    def _write(self) -> None:
        self._written = self.done
        line = tqdm.format_meter(
            self.done,
            self._total,
            time.monotonic() - self._began,
            prefix=self.description,
            unit=self._unit,
            unit_scale=_is_large(self._total),
            bar_format=_SHARE if self._total else _COUNTED,
            initial=self._before,
        )
        with contextlib.suppress(OSError):  # a full log must not cost the run
            print(line, file=sys.stderr, flush=True)


def _is_large(total: int | None) -> bool:
    """Scaled, a small count would read 3.00."""
    return total is not None and total >= 1000
