"""How far each piece of a long computation has got, so that it can be taken up again.

A computation asks for its pieces in the same order every time. So a piece is known by its place
in that order, and a second run is handed what the first had finished, and goes on from there.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from stochpop.core.errors import InputError
from stochpop.ensemble.parallel.tallies import Tally


class Entry(NamedTuple):
    items: int  # paths, or points of a sweep
    done: int
    tally: Tally


Entries = dict[str, Entry]


class Journal:
    """Entries by place, which `save` is given at most once in `interval` seconds."""

    def __init__(self, entries: Entries, save: Callable[[Entries], None], interval: float) -> None:
        self.entries, self.interval, self._save = entries, interval, save
        self.saves, self._due = 0, time.monotonic() + interval
        self._within, self._next = "", 0

    def recall(self, items: int) -> tuple[str, Entry]:
        """The place of the next piece, and what is known of it."""
        place, self._next = f"{self._within}{self._next}", self._next + 1
        entry = self.entries.get(place, Entry(items, 0, {}))
        if entry.items != items:
            raise InputError(
                f"the checkpoint holds a run of {entry.items:,} where this one has {items:,}; "
                "add --restart to discard it."
            )
        return place, entry

    def note(self, place: str, entry: Entry) -> None:
        """What was kept of the pieces within this one is then no longer needed."""
        kept = {key: each for key, each in self.entries.items() if not key.startswith(f"{place}/")}
        self.entries = kept | {place: entry}  # in one step, since Ctrl-C may come at any moment
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        self._save(self.entries)
        # A large journal on a slow disk must not take most of the time.
        self._due = time.monotonic() + max(self.interval, 4 * (time.monotonic() - began))
        self.saves += 1

    @contextlib.contextmanager
    def within(self, place: str) -> Iterator[None]:
        outer, self._within, self._next = (self._within, self._next), f"{place}/", 0
        try:
            yield
        finally:
            self._within, self._next = outer


current_journal: contextvars.ContextVar[Journal | None] = contextvars.ContextVar(
    "journal", default=None
)
