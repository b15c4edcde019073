"""A number that several formulas read."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from stochpop.core.checks import FINITE
from stochpop.core.grid import Grid
from stochpop.core.parameters import Number, PerPath, parameter, show
from stochpop.drivers.base import Course, Driver


class Shared(Driver):
    """A driver that never changes. The model holds the number once, so no copies can part."""

    parameters: Number = parameter(FINITE)  # a field of this name adds nothing to the driver's

    def __repr__(self) -> str:
        return show(self.parameters)

    @property
    def _is_random(self) -> bool:  # type: ignore[override]
        """Whether it differs between paths, before or after they have drawn it."""
        return isinstance(self.parameters, PerPath) or jnp.ndim(self.parameters) > 0

    def _value(self, course: Course, grid: Grid, step: Array, fraction: ArrayLike) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(step), jnp.shape(fraction))
        return self.parameters + jnp.zeros(shape, grid.dtype)
