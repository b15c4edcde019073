"""Columns of data, and the table in which every fit gives its estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from stochpop.core.checks import FINITE, as_fixed
from stochpop.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Vector = Float[np.ndarray, " rows"]
Intervals = Mapping[str, tuple[float, float]]


def as_vector(name: str, values: object) -> Vector:
    """A float64 vector, in which None and masked entries have become NaN."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(values)
        if array.dtype.kind in "fiuO" and array.ndim == 1 and array.size:
            return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is not a list of numbers; give one number for each row.")


def refuse_first(name: str, values: Vector, wrong: np.ndarray, remedy: str) -> None:
    if wrong.any():
        row = wrong.argmax()
        raise InputError(f"{name}[{row}] = {values[row]:g} is not valid; {remedy}.")


def rows_between(
    values: Vector, first: float | None, last: float | None, row: str, column: str
) -> np.ndarray:
    """Which values lie from `first` to `last`, both included. None leaves an end open."""
    first = -np.inf if first in (None, -np.inf) else as_fixed("first", first, FINITE)
    last = np.inf if last in (None, np.inf) else as_fixed("last", last, FINITE)
    kept = (first <= values) & (values <= last)
    if not kept.any():
        raise InputError(
            f"no {row} between {first:g} and {last:g}; "
            f"the {column} run from {values.min():g} to {values.max():g}."
        )
    return kept


def table_of(estimates: Mapping[str, float], intervals: Intervals) -> "pd.DataFrame":
    import pandas as pd

    rows = [(name, value, *intervals[name]) for name, value in estimates.items()]
    return pd.DataFrame(rows, columns=["parameter", "estimate", "lower", "upper"])
