"""The steps of a run, and where output times fall on them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from stochpop.core.checks import as_increasing
from stochpop.core.errors import InputError

_MOST_STEPS = 10**9


@dataclasses.dataclass(frozen=True)
class Grid:
    """Equal steps from the start. Step k runs from node k to node k + 1."""

    start: float
    end: float  # the last output time, which the last step may pass
    dt: float
    steps: int
    dtype: np.dtype
    traced: bool = False  # whether the run may be differentiated

    def time(self, step: ArrayLike, fraction: ArrayLike = 0.0) -> Float[Array, "..."]:
        # Blocks may run past the last step, where a user's rate need not be defined.
        position = jnp.minimum(jnp.asarray(step, self.dtype) + fraction, self.steps)
        return self.start + position * self.dt


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Output times, each as a step and the fraction of that step that has passed."""

    times: tuple[float, ...]
    steps: tuple[int, ...]
    fractions: tuple[float, ...]

    @property
    def on_nodes(self) -> bool:
        return not any(self.fractions)


def lay_out(start: float, times: Any, dt: float, dtype: np.dtype) -> tuple[Grid, Schedule]:
    values = as_increasing("times", times)
    position = (values - start) / dt
    # A time that misses a node only by its own rounding is on that node.
    single = getattr(times, "dtype", None) == np.float32
    rounding = (2e-7 if single else 1e-13) * np.maximum(np.abs(values), abs(start)) / dt
    position = np.where(np.abs(position - position.round()) <= rounding, position.round(), position)
    if position[0] < 0:
        raise InputError(
            f"times[0] = {values[0]:g} is before the start at {start:g}; "
            "remove the earlier times or move the start."
        )
    if position[-1] > _MOST_STEPS:
        raise InputError(
            f"reaching time {values[-1]:g} in steps of {dt:g} takes {position[-1]:.2g} steps, "
            f"more than {_MOST_STEPS:.0e}; raise dt (or a maturation below it) or end sooner."
        )
    steps = np.floor(position).astype(int)
    schedule = Schedule(*(tuple(each.tolist()) for each in (values, steps, position - steps)))
    return Grid(start, float(values[-1]), dt, int(np.ceil(position[-1])), dtype), schedule
