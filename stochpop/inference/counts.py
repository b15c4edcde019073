"""Censuses of one population or of several replicates."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Mapping
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.calendar import Dated, as_clock
from stochpop.core.checks import check_kind, check_length
from stochpop.core.errors import InputError
from stochpop.core.names import as_names, check_name, joined, listed
from stochpop.core.printing import printable
from stochpop.inference.columns import Vector, as_vector, refuse_first, rows_between

SIZES = ("adults", "juveniles", "total")  # those with arguments of their own

Counted: TypeAlias = str | tuple[str, ...]  # a stage, or several: "young + mature" or a tuple
Entry = TypeVar("Entry")
Size = TypeVar("Size")


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Counts:
    """Counts, one entry a row, sorted by replicate and then by time.

    Args:
        times: When each count was made, in any order and at any spacing.
        adults, juveniles, total: What was counted. NaN or None is a missing count.
        replicate: For several populations, a label for each row: all numbers or all text.
        stages: The counts of stages of any name, as in `{"larvae": [40, 31]}`. A count of several
            stages together is named like "young + mature".
        clock: What the times count, such as "days since 2020-04-03", if they stand for dates.
            A model whose series are on another clock is then refused.
    """

    times: Vector
    adults: Vector | None
    juveniles: Vector | None
    total: Vector | None
    replicate: np.ndarray | None
    clock: str | None = None
    # The stages without a field. Held apart, so that `dataclasses.replace` gives none twice.
    _others: Mapping[str, Vector] | None = None

    def __init__(
        self,
        times: ArrayLike,
        adults: ArrayLike | None = None,
        juveniles: ArrayLike | None = None,
        total: ArrayLike | None = None,
        replicate: ArrayLike | None = None,
        *,
        stages: Mapping[Counted, ArrayLike] | Mapping[str, ArrayLike] | None = None,
        clock: str | Dated | None = None,
        _others: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        times = as_vector("times", times)
        stages = _others if stages is None else stages
        given = by_counted(stages, adults=adults, juveniles=juveniles, total=total)
        counts = {name: as_vector(name, values) for name, values in given.items()}
        if not counts:
            raise InputError("Counts has no counts; give adults, juveniles, total or stages.")
        labels = None if replicate is None else _as_labels(replicate)
        for name, values in (counts | {"replicate": labels}).items():
            if values is not None:
                check_length(name, values, len(times), "time")
        for name, values in counts.items():
            wrong = (values < 0) | np.isinf(values)
            refuse_first(name, values, wrong, "give 0 or more, or NaN for a missing count")
        refuse_first("times", times, ~np.isfinite(times), "give a finite time or drop the row")
        order = _order_rows(times, labels)

        def kept(values: np.ndarray | None) -> np.ndarray | None:
            if values is not None:
                values = values[order]
                values.flags.writeable = False
            return values

        own = {name: kept(counts.pop(name, None)) for name in SIZES}
        others = {name: kept(values) for name, values in counts.items()}
        vars(self).update(
            own, times=kept(times), replicate=kept(labels), clock=as_clock(clock), _others=others
        )

    @property
    def stages(self) -> dict[str, Vector]:
        """Every count but the total, by name."""
        named = {**(self._others or {}), "adults": self.adults, "juveniles": self.juveniles}
        return {name: values for name, values in named.items() if values is not None}

    @property
    def _columns(self) -> dict[str, Vector]:
        return self.stages | ({} if self.total is None else {"total": self.total})

    def split(self) -> dict[Hashable, "Counts"]:
        """Each population by its label, which is None if there are no replicates."""
        if self.replicate is None:
            return {None: self}
        labels, firsts = np.unique(self.replicate, return_index=True)
        ends = [*firsts[1:], len(self)]
        return {
            label: self._rows(slice(first, end), None)
            for label, first, end in zip(labels.tolist(), firsts, ends, strict=True)
        }

    def between(self, first: float | None = None, last: float | None = None) -> "Counts":
        """The rows from time `first` to time `last`, both included. None leaves an end open."""
        rows = rows_between(self.times, first, last, "count lies", "times")
        return self._rows(rows, self.replicate)

    def _rows(self, rows: slice | np.ndarray, labels: np.ndarray | None) -> "Counts":
        return Counts(
            self.times[rows],
            total=None if self.total is None else self.total[rows],
            replicate=None if labels is None else labels[rows],
            stages={name: values[rows] for name, values in self.stages.items()},
            clock=self.clock,
        )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        counts = self._columns
        parts = [
            f"{len(self):,} row{'s' * (len(self) > 1)} of {' and '.join(counts)}",
            f"times {self.times.min():g} to {self.times.max():g}",
        ]
        if self.replicate is not None:
            populations = len(np.unique(self.replicate))
            parts.append(f"{populations:,} replicate{'s' * (populations > 1)}")
        if missing := sum(np.isnan(values).sum() for values in counts.values()):
            parts.append(f"{missing:,} missing")
        return printable(f"Counts({', '.join(parts)})")


def stages_in(counted: Counted) -> tuple[str, ...]:
    """The stages that a count takes in."""
    names = [it.strip() for it in counted.split("+")] if isinstance(counted, str) else counted
    return listed(as_names("a count's name", names))


def size_of(counted: str, sizes: Mapping[str, Size]) -> Size:
    """What a count is a count of, given the size of each stage and the total."""
    return functools.reduce(operator.add, (sizes[name] for name in stages_in(counted)))


def by_counted(
    stages: Mapping[Counted, Entry] | Mapping[str, Entry] | None, **named: Entry | None
) -> dict[str, Entry]:
    """What was given in `stages` or by name, under the one spelling of each count."""
    example = 'a dictionary by the names of stages, such as {"larvae": ...}'
    check_kind("stages", stages, (Mapping, type(None)), example)
    found = {name: entry for name, entry in named.items() if entry is not None}
    for counted, entry in (stages or {}).items():
        members = stages_in(counted)
        for name in members:
            check_name("stage", name)
        if any(set(stages_in(other)) == set(members) for other in found):
            raise InputError(f"the count of {joined(members)} is given twice; remove one.")
        found[joined(members)] = entry
    return found


def _order_rows(times: Vector, labels: np.ndarray | None) -> np.ndarray:
    """The order by label and then time. A repeat is refused."""
    groups = np.zeros(len(times)) if labels is None else np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((times, groups))
    repeats = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(groups[order]) == 0))
    if repeats.size:
        earlier, later = order[repeats[0]], order[repeats[0] + 1]
        remedy = (
            "keep one, or tell the populations apart with replicate="
            if labels is None
            else f"keep one for replicate {labels[later].item()!r}"
        )
        raise InputError(f"times[{later}] repeats the time of times[{earlier}]; {remedy}.")
    return order


def _as_labels(replicate: ArrayLike) -> np.ndarray:
    given = np.asarray(replicate, object)
    if given.ndim != 1:
        raise InputError("replicate is not a list of labels; give one label for each row.")
    if all(isinstance(label, str) for label in given):
        return given.astype(str)
    labels = np.array(given.tolist())
    if labels.dtype.kind not in "fiub" or np.isnan(labels).any():
        raise InputError("replicate has missing or mixed labels; give all numbers or all text.")
    return labels
