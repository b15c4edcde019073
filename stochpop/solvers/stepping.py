"""Small pieces that the steppers share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from stochpop.core.types import Real

Paths = Float[Array, "... paths"]

_SMALL_HAZARD = 0.1  # below which the closed forms lose digits, and a series takes over


def newborn_weights(duration: Real, half_survival: Array) -> tuple[Array, Array]:
    """The survivors of a step's births, for each unit of the birth rate at its start and its end.

    This is Simpson's rule for a birth rate that is straight over the step.
    """
    sixth = duration / 6
    return sixth * half_survival * (half_survival + 2), sixth * (1 + 2 * half_survival)


def rough_survival(hazard: Array) -> Array:
    """exp(-hazard) to second order, for predictors: always positive, and much cheaper."""
    return 1 / (1 + hazard * (1 + hazard / 2))


def at_least(value: Array, low: Real) -> Array:
    """`maximum`, whose slope JAX finds by comparing input with output. XLA may round the two
    differently when it computes the input twice, and the slope is then silently lost.
    """
    return jnp.where(value < low, low, value)


def at_most(value: Array, high: Real) -> Array:
    return jnp.where(value > high, high, value)


def confine(value: Array, low: Real, high: Real) -> Array:
    """Undo rounding past a bound. Unlike `clip`, it leaves the gradient whole at the bound."""
    fixed = jax.lax.stop_gradient(value)
    return jnp.clip(fixed, low, high) + (value - fixed)


def non_negative(rate: Array) -> Array:
    """NaN where a rate would make a count negative, which gets the path reported."""
    return jnp.where(rate < 0, jnp.nan, rate)


def midway(before: PyTree, after: PyTree) -> PyTree:
    """The corrector's rates, from those at the two ends of a step."""
    return jax.tree.map(lambda one, other: (one + other) / 2, before, after)


def fastest_with_feedback(
    rates: Callable[[dict[str, Array]], Float[Array, "rates paths"]], sizes: dict[str, Array]
) -> Array:
    """The largest of some rates, and of their changes for a relative change in the sizes."""
    values, changes = jax.jvp(rates, (sizes,), (sizes,))
    return jnp.fmax(jnp.abs(values), jnp.abs(changes)).max(0)


def decay_weights(hazard: Array) -> tuple[Array, Array, Array]:
    """Over a step with this hazard: the survival, its mean, and the mean life of those who enter
    evenly, as a share of the step.
    """
    small = jnp.abs(hazard) < _SMALL_HAZARD
    near, far = jnp.where(small, hazard, 0), jnp.where(small, 1, hazard)
    late: Real = 0.0
    for order in range(6 if hazard.dtype == jnp.float32 else 10, 1, -1):
        late = (1 - near * late) / order
    survival = jnp.exp(-hazard)
    mean = jnp.where(small, 1 - near * late, (1 - survival) / far)
    return survival, mean, jnp.where(small, late, (1 - mean) / far)


def near_underflow(dtype: np.dtype) -> float:
    """A little above the least normal number, below which a divisor is taken for 0."""
    return np.finfo(dtype).tiny ** 0.9
