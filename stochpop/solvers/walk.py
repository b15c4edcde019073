"""Advancing and reading, for every solver that carries its whole state from step to step."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from stochpop.noise.base import Shock
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Readings, Solver, State
from stochpop.solvers.block import Block, take_steps


class Walk(NamedTuple):
    """The trace of a block."""

    block: Block
    totals: Float[Array, "steps paths"]
    extra: PyTree = None  # for `_state_at`


class Walker(Solver):
    """A subclass gives one step, and what is read from one state."""

    @abc.abstractmethod
    def _step(self, state: State, step: Array, fraction: Any, shocks: list[Shock]) -> State:
        """The state after `fraction` of a step, which is 1 unless `_readings_after` asks."""

    @abc.abstractmethod
    def _readings(self, state: State, time: Array) -> Readings: ...

    def advance(
        self, state: State, stream: Stream, first: Array, steps: int, stride: int
    ) -> tuple[State, Walk]:
        shocks = self.noise.shocks(stream, self.grid, first, steps)

        def forward(state: State, step: Array) -> tuple[State, Array]:
            state = self._step(state, step, 1.0, shocks(step))
            return state, self.total(state)

        last, nodes, totals = take_steps(forward, state, first + jnp.arange(steps), stride)
        return last, Walk(Block(state, nodes, stream, first, stride), totals)

    def read(self, trace: Walk, offsets: Array, fractions: Array | None = None) -> Readings:
        block = trace.block

        def read_one(
            node: PyTree, offset: Array, fraction: Array | None, shocks: Shock
        ) -> Readings:
            state, step = self._state_at(trace, node, offset), block.first + offset
            readings = self._readings(state, self.grid.time(step))
            if fraction is None:
                return readings
            # A short step of the scheme itself, on the side, so the path is left as it is.
            part = jnp.where(fraction > 0, fraction, 0.5)
            later = self._readings_after(state, step, part, shocks)
            return {name: jnp.where(fraction > 0, later[name], readings[name]) for name in later}

        shocks = None
        if fractions is not None:
            steps = block.first + offsets[:, None]
            shocks = self.noise.shocks_until(block.stream, self.grid, steps, fractions[:, None])
        axes = jax.tree.map(lambda it: None if is_stream(it) else 0, shocks, is_leaf=is_stream)
        nodes = block.nodes_at(offsets)
        return jax.vmap(read_one, (0, 0, 0, axes))(nodes, offsets, fractions, shocks)

    def pulse(self, trace: Walk) -> Array:
        return trace.totals

    def _readings_after(
        self, state: State, step: Array, fraction: Array, shocks: list[Shock]
    ) -> Readings:
        later = self._step(state, step, fraction, shocks)
        return self._readings(later, self.grid.time(step, fraction))

    def _state_at(self, trace: Walk, node: PyTree, offset: Any) -> State:
        """For a solver whose blocks keep their nodes in another form."""
        return node


def is_stream(node: object) -> bool:
    return isinstance(node, Stream)
