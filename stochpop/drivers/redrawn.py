"""Good years and bad."""

from jaxtyping import Array, ArrayLike

from stochpop.core.checks import POSITIVE, check_kind
from stochpop.core.grid import Grid
from stochpop.core.parameters import Distribution, fixed_number
from stochpop.drivers.base import Course
from stochpop.drivers.periodic import Periodic
from stochpop.noise.distributions import draw


class Redrawn(Periodic):
    """A new, independent value for each period, which is held throughout it.

    Args:
        distribution: One of `sp.distributions`.
        every: The length of a period. Periods begin at its multiples, so with 1 and time in
            calendar years they begin at New Year.
    """

    distribution: Distribution  # type: ignore[misc]  # mypy takes an AbstractVar for a field
    every: float = fixed_number("every", POSITIVE, default=1.0)

    def __check_init__(self) -> None:
        example = "one such as sp.distributions.Normal(0, 1)"
        check_kind("distribution", self.distribution, Distribution, example)

    @property
    def _origin(self) -> float:
        return 0.0

    def _value(self, course: Course, grid: Grid, step: Array, fraction: ArrayLike) -> Array:
        return draw(self.distribution, self._state(course, grid, step, fraction), grid.dtype)
