"""The interface between a model's stepper and everything that runs paths.

A state is a pytree with the paths on the last axis of every array, so a caller selects paths by
indexing that axis. Noise depends on the stream and the step alone, and so the way in which a run
is cut into blocks changes nothing but rounding.
"""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, Int

from stochpop.core.grid import Grid
from stochpop.core.programs import reads_sizes
from stochpop.core.tracing import replace
from stochpop.noise.base import Sum
from stochpop.noise.distributions import draw_per_path
from stochpop.noise.forcing import Forcing
from stochpop.noise.generator import Stream

State: TypeAlias = Any
Trace: TypeAlias = Any  # what a solver keeps of a block in order to read it
Readings = dict[str, Float[Array, "times ... paths"]]
Result = TypeVar("Result")


class Solver(eqx.Module):
    """Start, advance, read off."""

    model: Any  # as `prepare` leaves it: in the run's precision, with its rates traced
    grid: Grid

    # The rates that are read at the ends of a step. The others are read in its middle.
    read_at_nodes: ClassVar[tuple[str, ...]] = ()

    @property
    def noise(self) -> Forcing:
        return Forcing(self.model.noise.terms)

    @property
    def is_random(self) -> bool:
        return self.noise.is_random

    @property
    def is_forced(self) -> bool:
        """Whether anything but a function of time changes the rates from outside."""
        return any(not term._is_random for term in self.noise.terms)

    @property
    def has_feedback(self) -> bool:
        return reads_sizes(replace(self.model, noise=None))

    def noise_rate(self, now: Mapping[str, Array]) -> ArrayLike:
        return self.noise.inexact_rate(now, self.has_feedback)

    def on_finer_noise(self, parts: int) -> Self:
        """The solver with the draws of one whose steps are cut into so many parts."""
        noise = Sum(self.noise.coarsened(self.grid, parts))
        return self if parts == 1 else replace(self, model=replace(self.model, noise=noise))

    @property
    @abc.abstractmethod
    def longest_block(self) -> int:
        """The most steps that one `advance` can take. It is cheapest at about that many."""

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """The length, for one path, of the longest arrays that a block works on."""

    @abc.abstractmethod
    def start(self, stream: Stream) -> State:
        """The state at node 0."""

    @abc.abstractmethod
    def advance(
        self, state: State, stream: Stream, first: Int[Array, ""], steps: int, stride: int
    ) -> tuple[State, Trace]:
        """Take `steps` steps from node `first`. Every `stride`-th node can then be read."""

    @abc.abstractmethod
    def read(
        self,
        trace: Trace,
        offsets: Int[Array, " times"],
        fractions: Float[Array, " times"] | None = None,
    ) -> Readings:
        """The population this many steps into a block, and `fractions` of a step further.

        There is always a "total". The compiler drops whatever the caller does not use.
        """

    @abc.abstractmethod
    def total(self, state: State) -> Float[Array, " paths"]:
        """The size of the population."""

    @abc.abstractmethod
    def pulse(self, trace: Trace) -> Float[Array, "steps paths"]:
        """Something from the end of each step that stops being finite when the path does."""

    @abc.abstractmethod
    def turnover(self, state: State, step: Int[Array, ""]) -> Float[Array, "..."]:
        """The fastest rate that the scheme only approximates, times dt. Accuracy needs it small."""

    def overhang(self, state: State, step: Int[Array, ""]) -> Float[Array, "..."] | float:
        """The share of the population that is past the ages for which its rates are followed."""
        return 0.0

    def for_paths(self, stream: Stream) -> Self:
        """The solver with its `PerPath` parameters drawn. Call this before anything else.

        A caller that selects paths must call it again with the numbers of their ancestors.
        """
        return draw_per_path(self, stream, self.grid.dtype)

    def apply(self, run: Callable[["Solver"], Result]) -> Result:
        """`run(self)`. Callers go through this so that a `SolverChoice` can stand in."""
        return run(self)


class SolverChoice(eqx.Module):
    """Solvers for when array sizes depend on a traced value: all compile, and one runs."""

    solvers: tuple[Solver, ...]
    chosen: Int[Array, ""]

    @property
    def grid(self) -> Grid:
        return self.solvers[0].grid

    @property
    def footprint(self) -> int:
        return self.solvers[len(self.solvers) // 2].footprint

    def apply(self, run: Callable[[Solver], Result]) -> Result:
        return jax.lax.switch(self.chosen, [functools.partial(run, each) for each in self.solvers])
