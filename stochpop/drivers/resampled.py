"""Whole years of a record, in a random order."""

from typing import ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from stochpop.core.checks import POSITIVE, check_kind
from stochpop.core.errors import InputError
from stochpop.core.grid import SLACK, Grid
from stochpop.core.parameters import fixed_number
from stochpop.core.tracing import replace
from stochpop.drivers.base import Course
from stochpop.drivers.periodic import Periodic
from stochpop.drivers.series import Series, Table


class Resampled(Periodic):
    """For each period, one whole period of a record, drawn at random with replacement.

    Periods are counted from the record's first time, so the seasons stay in their places on the
    model's clock. A part of a period at the record's end is not used.

    Args:
        series: A `Series` that is at least one period long.
        every: The length of a period, such as 365.25 for years of days.
    """

    series: Series  # type: ignore[misc]  # mypy takes an AbstractVar for a field
    every: float = fixed_number("every", POSITIVE, default=365.0)

    _is_recorded: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_kind("series", self.series, Series, "an sp.drivers.Series")
        if not self._periods:
            first, last = self.series._span
            raise InputError(
                f"every = {self.every:g} is longer than the series, which runs from time "
                f"{first:g} to {last:g}; give the length of a year in the series' unit of time."
            )

    @property
    def _origin(self) -> float:
        return self.series.times[0]

    @property
    def _periods(self) -> int:
        """The last value stands for one more interval, as that of 31 December does for its day."""
        times = np.array(self.series.times)
        return int((times[-1] + np.median(np.diff(times)) - times[0]) / self.every + SLACK)

    def _at(self, times: ArrayLike) -> np.ndarray:
        """With the periods in their recorded order, over and over."""
        since = (np.asarray(times) - self._origin) % (self._periods * self.every)
        return self.series._at(self._origin + since)

    def _for_run(self, name: str, grid: Grid) -> Self:
        prepared = self.series._table(self._origin), np.uint32(self._periods)
        return replace(super()._for_run(name, grid), series=prepared)

    def _value(self, course: Course, grid: Grid, step: Array, fraction: ArrayLike) -> Array:
        table, periods = cast(tuple[Table, Array], self.series)  # as `_for_run` left it
        period = self._state(course, grid, step, fraction) % periods
        begins = period.astype(grid.dtype) * self.every
        # Late in a long record a time has fewer digits, and must not be rounded into the next year.
        inside = 2 * jnp.finfo(grid.dtype).eps * (begins + self.every)
        within = jnp.minimum(self._place(grid, step, fraction)[1], self.every - inside)
        return table.at(begins + within)
