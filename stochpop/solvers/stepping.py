"""Small pieces that the steppers share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def stage_now(time: Array, juveniles: Array, adults: Array) -> dict[str, Array]:
    return {"time": time, "juveniles": juveniles, "adults": adults, "total": juveniles + adults}


def sizes(now: dict[str, Array]) -> dict[str, Array]:
    """The part of what rates see that is also read out."""
    return {name: value for name, value in now.items() if name != "time"}


def newborn_weights(duration: Any, half_survival: Array) -> tuple[Array, Array]:
    """The survivors of a step's births, for each unit of the birth rate at its start and its end.

    This is Simpson's rule for a birth rate that is straight over the step.
    """
    sixth = duration / 6
    return sixth * half_survival * (half_survival + 2), sixth * (1 + 2 * half_survival)


def rough_survival(hazard: Array) -> Array:
    """exp(-hazard) to second order, for predictors: always positive, and much cheaper."""
    return 1 / (1 + hazard * (1 + hazard / 2))


def at_least(value: Array, low: Any) -> Array:
    """`maximum`, whose slope JAX finds by comparing input with output. XLA may round the two
    differently when it computes the input twice, and the slope is then silently lost.
    """
    return jnp.where(value < low, low, value)


def at_most(value: Array, high: Any) -> Array:
    return jnp.where(value > high, high, value)
