"""The interface between a model's stepper and everything that runs paths.

A state is a pytree with the paths on the last axis of every array, so a caller selects paths by
indexing that axis. Noise depends on the stream and the step alone, and so the way in which a run
is cut into blocks changes nothing but rounding.
"""

import abc
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from stochpop.core.grid import Grid
from stochpop.noise.generator import Stream

State = PyTree[Float[Array, "... paths"]]
Trace = PyTree  # what a solver keeps of a block in order to read it
Readings = dict[str, Float[Array, "times ... paths"]]
Result = TypeVar("Result")


class Solver(eqx.Module):
    """Start, advance, read off."""

    grid: eqx.AbstractVar[Grid]

    @property
    @abc.abstractmethod
    def longest_block(self) -> int:
        """The most steps that one `advance` can take. It is cheapest at about that many."""

    @abc.abstractmethod
    def start(self, stream: Stream) -> State:
        """The state at node 0."""

    @abc.abstractmethod
    def advance(
        self, state: State, stream: Stream, first: Int[Array, ""], steps: int
    ) -> tuple[State, Trace]:
        """Take `steps` steps from node `first`."""

    @abc.abstractmethod
    def read(
        self,
        trace: Trace,
        offsets: Int[Array, " times"],
        fractions: Float[Array, " times"] | None = None,
    ) -> Readings:
        """The population at the start of these steps of a block, or `fractions` into them.

        There is always a "total". The compiler drops whatever the caller does not use.
        """

    @abc.abstractmethod
    def total(self, state: State) -> Float[Array, " paths"]:
        """The size of the population."""

    @abc.abstractmethod
    def turnover(self, state: State, step: Int[Array, ""]) -> Float[Array, "..."]:
        """The fastest rate that the scheme only approximates, times dt. Accuracy needs it small."""

    def apply(self, run: Callable[["Solver"], Result]) -> Result:
        return run(self)


class SolverChoice(eqx.Module):
    """Solvers for when array sizes depend on a traced value: all compile, and one runs."""

    solvers: tuple[Solver, ...]
    chosen: Int[Array, ""]

    @property
    def grid(self) -> Grid:
        return self.solvers[0].grid

    def apply(self, run: Callable[[Solver], Result]) -> Result:
        return jax.lax.switch(self.chosen, [functools.partial(run, each) for each in self.solvers])
