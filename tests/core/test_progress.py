import io
import sys
import time

import pytest

from stochpop.core import progress
from stochpop.core.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    """Seconds that pass only when the test says so."""

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(progress, "time", Clock())
    return progress.time


def test_a_log_gets_few_plain_lines_at_growing_intervals(clock, capsys):
    with progress_bar(True, "running", "paths", 3600) as bar:
        for _ in range(3600):
            clock.now += 1
            bar.update()
    log = capsys.readouterr().err
    lines = log.splitlines()
    assert "\r" not in log
    assert [line.split()[2] for line in lines[1:4]] == ["10.0", "30.0", "70.0"]
    assert len(lines) == 10
    assert lines[-1].startswith("running: 100%, 3.60k of 3.60k paths [1:00:00")


@pytest.mark.parametrize(
    ("asked", "seconds", "shown"),
    [(None, 1, False), (None, 9, True), (True, 0, True), (False, 9, False)],
)
def test_by_default_only_long_work_is_shown(clock, capsys, asked, seconds, shown):
    with progress_bar(asked, "climbing", "steps") as bar:
        bar.set_description("profiling")
        clock.now += seconds
        bar.update(3)
    assert ("profiling: 3 steps" in capsys.readouterr().err) == shown


def test_a_terminal_gets_a_bar_with_one_colon(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", time.time())  # longer than any test
    with progress_bar(None, "climbing", "steps") as bar:
        bar.set_description("profiling")
        bar.update()
    assert sys.stderr.getvalue() == ""
    with progress_bar(True, "climbing", "steps") as bar:
        bar.set_description("profiling")
        bar.update(2)
    assert "\rprofiling: 2 steps" in sys.stderr.getvalue()
