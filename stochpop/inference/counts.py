"""Censuses of one population or of several replicates."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.checks import check_length
from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector, as_vector, refuse_first, rows_between

SIZES = ("adults", "juveniles", "total")


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Counts:
    """Counts, one entry a row, sorted by replicate and then by time.

    Args:
        times: When each count was made, in any order and at any spacing.
        adults, juveniles, total: What was counted; at least one. NaN or None is a missing count.
        replicate: For several populations, a label for each row: all numbers or all text.
    """

    times: Vector
    adults: Vector | None
    juveniles: Vector | None
    total: Vector | None
    replicate: np.ndarray | None

    def __init__(
        self,
        times: ArrayLike,
        adults: ArrayLike | None = None,
        juveniles: ArrayLike | None = None,
        total: ArrayLike | None = None,
        replicate: ArrayLike | None = None,
    ) -> None:
        times = as_vector("times", times)
        given = dict(zip(SIZES, (adults, juveniles, total), strict=True))
        counts = {name: as_vector(name, v) for name, v in given.items() if v is not None}
        if not counts:
            raise InputError("Counts has no counts; give adults, juveniles or total.")
        labels = None if replicate is None else _as_labels(replicate)
        columns = {"times": times, **counts, "replicate": labels}
        for name, values in columns.items():
            if values is not None:
                check_length(name, values, len(times), "time")
        for name, values in counts.items():
            wrong = (values < 0) | np.isinf(values)
            refuse_first(name, values, wrong, "give 0 or more, or NaN for a missing count")
        refuse_first("times", times, ~np.isfinite(times), "give a finite time or drop the row")
        order = _order_rows(times, labels)
        for field in dataclasses.fields(self):
            values = columns.get(field.name)
            if values is not None:
                values = values[order]
                values.flags.writeable = False
            object.__setattr__(self, field.name, values)

    def split(self) -> dict[Hashable, "Counts"]:
        """Each population by its label, which is None if there are no replicates."""
        if self.replicate is None:
            return {None: self}
        labels, firsts = np.unique(self.replicate, return_index=True)
        ends = [*firsts[1:], len(self)]
        return {
            label: Counts(**self._rows(slice(first, end), "replicate"))
            for label, first, end in zip(labels.tolist(), firsts, ends, strict=True)
        }

    def between(self, first: float | None = None, last: float | None = None) -> "Counts":
        """The rows from time `first` to time `last`, both included. None leaves an end open."""
        return Counts(**self._rows(rows_between(self.times, first, last, "count lies", "times")))

    def _rows(self, rows: slice | np.ndarray, without: str = "") -> dict[str, np.ndarray]:
        return {k: v[rows] for k, v in vars(self).items() if v is not None and k != without}

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        counts = {name: v for name in SIZES if (v := getattr(self, name)) is not None}
        parts = [
            f"{len(self):,} row{'s' * (len(self) > 1)} of {' and '.join(counts)}",
            f"times {self.times.min():g} to {self.times.max():g}",
        ]
        if self.replicate is not None:
            populations = len(np.unique(self.replicate))
            parts.append(f"{populations:,} replicate{'s' * (populations > 1)}")
        if missing := sum(np.isnan(values).sum() for values in counts.values()):
            parts.append(f"{missing:,} missing")
        return f"Counts({', '.join(parts)})"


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
