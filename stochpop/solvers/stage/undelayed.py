"""The stepper for maturation 0: one stochastic differential equation for the adults.

Growth is applied as an exponential, so constant rates give the exact solution at any dt.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stochpop.noise.base import Shock
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Readings, Solver
from stochpop.solvers.block import Block, Walk, take_steps
from stochpop.solvers.stage.founders import Founders
from stochpop.solvers.stepping import sizes, stage_now


class _State(NamedTuple):
    adults: Float[Array, "... paths"]
    log_noise: dict[str, Float[Array, "... paths"]]


class UndelayedSolver(Solver):
    founders: Founders

    @property
    def longest_block(self) -> int:
        return 64

    @property
    def footprint(self) -> int:
        return self.longest_block // 4

    def start(self, stream: Stream) -> _State:
        nobody = jnp.zeros(len(stream.paths), self.grid.dtype)
        adults = nobody + self.founders.adults(jnp.zeros((), self.grid.dtype))
        return _State(adults, self.noise.no_logs(nobody))

    def advance(
        self, state: _State, stream: Stream, first: Array, steps: int, stride: int
    ) -> tuple[_State, Walk]:
        shocks = self.noise.shocks(stream, self.grid, first, steps)

        def forward(state: _State, step: Array) -> tuple[_State, Array]:
            state = self._step(state, step, 1.0, shocks(step))
            return state, state.adults

        last, nodes, adults = take_steps(forward, state, first + jnp.arange(steps), stride)
        return last, Walk(Block(state, nodes, stream, first, stride), adults)

    def read(self, trace: Walk, offsets: Array, fractions: Array | None = None) -> Readings:
        state, step = trace.block.nodes_at(offsets), trace.block.first + offsets[:, None]
        fraction: Any = 0.0 if fractions is None else fractions[:, None]
        if fractions is not None:
            shocks = self.noise.shocks_until(trace.block.stream, self.grid, step, fraction)
            state = self._step(state, step, fraction, shocks)
        now = _now(self.grid.time(step, fraction), state.adults)
        return {
            **sizes(now),
            "births": self.model.fertility(now) * state.adults,
            **state.log_noise,
        }

    def total(self, state: _State) -> Array:
        return state.adults

    def pulse(self, trace: Walk) -> Array:
        return trace.totals

    def turnover(self, state: _State, step: Array) -> Array:
        """The pull of density dependence, which is all that is not exact."""

        def growth(adults: Array) -> Array:
            now = _now(self.grid.time(step), adults)
            return self.model.fertility(now) - self.model.adult_mortality(now)

        return self.grid.dt * jnp.abs(jax.jvp(growth, (state.adults,), (state.adults,))[1])

    def _step(self, state: _State, step: Array, fraction: Any, shocks: list[Shock]) -> _State:
        duration = fraction * self.grid.dt
        middle = self.grid.time(step, fraction / 2)
        noise = self.noise.factors(shocks, _now(middle, state.adults), duration)

        def rates(adults: Array) -> tuple[Array, Array]:
            now = _now(middle, adults)
            return self.model.fertility(now), self.model.adult_mortality(now)

        def project(fertility: Array, mortality: Array) -> Array:
            if not self.noise.acts_on("recruits"):
                return state.adults * jnp.exp(noise.log_adults + duration * (fertility - mortality))
            survivors = state.adults * jnp.exp(noise.log_adults - duration * mortality)
            recruits = jnp.where(fertility < 0, jnp.nan, jnp.expm1(duration * fertility))
            return survivors * (1 + recruits * noise.recruits)

        before = rates(state.adults)
        after = rates(project(*before))
        adults = project(*((one + other) / 2 for one, other in zip(before, after, strict=True)))
        return _State(adults, noise.added_to(state.log_noise))


def _now(time: Array, adults: Array) -> dict[str, Array]:
    return stage_now(time, jnp.zeros_like(adults), adults)
