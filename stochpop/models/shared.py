"""A number that several formulas read."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from stochpop.core.checks import FINITE
from stochpop.core.grid import Grid
from stochpop.core.parameters import Number, parameter, show
from stochpop.drivers.base import Course, Driver


class Shared(Driver):
    """A driver that never changes. The model holds the number once, so no copies can part."""

    parameters: Number = parameter(FINITE)  # a field of this name adds nothing to the driver's
    _is_random: ClassVar[bool] = False

    def __repr__(self) -> str:
        return show(self.parameters)

    def _value(self, course: Course, grid: Grid, step: Array, fraction: ArrayLike) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(step), jnp.shape(fraction))
        return self.parameters + jnp.zeros(shape, grid.dtype)
