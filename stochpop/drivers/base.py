"""What all drivers share. Their methods are for the solvers."""

import abc
import math
from typing import ClassVar, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from stochpop.core.grid import Grid
from stochpop.core.parameters import Checked
from stochpop.noise.generator import Stream

# What a path remembers of a driver's past, with the paths on the last axis of each array.
DriverState: TypeAlias = PyTree
# What a driver has drawn for a block of steps.
Course: TypeAlias = PyTree


class Driver(Checked):
    """A function of time that may differ between paths, and does not follow the population."""

    _is_random: ClassVar[bool] = True
    _is_recorded: ClassVar[bool] = False  # if so, `_at` gives a course that it may take

    @property
    def _span(self) -> tuple[float, float]:
        """The times at which it is known."""
        return -math.inf, math.inf

    @property
    def _longest_step(self) -> float:
        return math.inf

    def _excess_spread(self, dt: float) -> float:
        """By what share steps of this length inflate the standard deviation of its integral."""
        return 0.0

    def _at(self, times: ArrayLike) -> Float[np.ndarray, "..."]:
        """On the host, for a driver that is recorded."""
        raise NotImplementedError

    def _for_run(self, name: str, grid: Grid) -> Self:
        """The driver as a solver uses it, after checking that it suits the run."""
        return self

    def _start(self, stream: Stream, grid: Grid) -> DriverState:
        return None

    def _course(
        self, state: DriverState, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Course:
        """For a block of steps from node `first`, at which the driver was in this state."""
        return None

    def _state(self, course: Course, grid: Grid, step: Array, fraction: ArrayLike) -> DriverState:
        return None

    @abc.abstractmethod
    def _value(
        self, course: Course, grid: Grid, step: Array, fraction: ArrayLike
    ) -> Float[Array, "... #paths"]:
        """At a jump, the value after it. `step` is a number or a column."""


def elapsed(grid: Grid, step: ArrayLike, fraction: ArrayLike, after: bool) -> Float[Array, "..."]:
    """The time since the start; with `after`, just enough later to be past a jump on a node."""
    position = jnp.asarray(step, grid.dtype) + fraction + after * grid.margin(step) / 2
    return grid.dt * jnp.clip(position, 0, grid.steps + 0.25 * after)


def rows_of(table: Array, rows: Array) -> Array:
    """For a table of shape (rows, paths), and a number or a column of numbers."""
    rows = jnp.clip(rows, 0, len(table) - 1)
    return table[rows[..., 0] if rows.ndim else rows]
