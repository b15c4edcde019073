"""The stepper for maturation 0: one stochastic differential equation for the adults.

Growth is applied as an exponential, so constant rates give the exact solution at any dt.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stochpop.core.grid import Grid
from stochpop.models.stage import StageModel
from stochpop.noise.base import Shock
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Readings, Solver
from stochpop.solvers.founders import Founders
from stochpop.solvers.stage import stage_now


class _State(NamedTuple):
    adults: Float[Array, "... paths"]
    log_noise: dict[str, Float[Array, "... paths"]]


class _Trace(NamedTuple):
    nodes: _State
    stream: Stream
    first: Int[Array, ""]


class UndelayedSolver(Solver):
    model: StageModel
    founders: Founders
    grid: Grid = eqx.field(static=True)

    @property
    def longest_block(self) -> int:
        return 64

    def start(self, stream: Stream) -> _State:
        nobody = jnp.zeros(len(stream.paths), self.grid.dtype)
        adults = nobody + self.founders.adults(jnp.zeros((), self.grid.dtype))
        return _State(adults, self.model.noise.no_logs(nobody))

    def advance(
        self, state: _State, stream: Stream, first: Array, steps: int
    ) -> tuple[_State, _Trace]:
        shocks = self.model.noise.shocks(stream, self.grid, first, steps)
        state, nodes = jax.lax.scan(
            lambda state, step: (self._step(state, step, 1.0, shocks(step)), state),
            state,
            first + jnp.arange(steps),
        )
        return state, _Trace(nodes, stream, first)

    def read(self, trace: _Trace, offsets: Array, fractions: Array | None = None) -> Readings:
        state = jax.tree.map(lambda rows: rows[offsets], trace.nodes)
        step = trace.first + offsets[:, None]
        fraction = 0.0 if fractions is None else fractions[:, None]
        if fractions is not None:
            shocks = self.model.noise.shocks_until(trace.stream, self.grid, step, fraction)
            state = self._step(state, step, fraction, shocks)
        now = _now(self.grid.time(step, fraction), state.adults)
        return {
            **{name: now[name] for name in ("total", "juveniles", "adults")},
            "births": self.model.fertility(now) * state.adults,
            **state.log_noise,
        }

    def total(self, state: _State) -> Array:
        return state.adults

    def turnover(self, state: _State, step: Array) -> Array:
        """The pull of density dependence, which is all that is not exact."""

        def growth(adults: Array) -> Array:
            now = _now(self.grid.time(step), adults)
            return self.model.fertility(now) - self.model.adult_mortality(now)

        return self.grid.dt * jnp.abs(jax.jvp(growth, (state.adults,), (state.adults,))[1])

    def _step(self, state: _State, step: Array, fraction: Any, shocks: list[Shock]) -> _State:
        duration = fraction * self.grid.dt
        middle = self.grid.time(step, fraction / 2)
        noise = self.model.noise.factors(shocks, _now(middle, state.adults), duration)

        def rates(adults: Array) -> tuple[Array, Array]:
            now = _now(middle, adults)
            return self.model.fertility(now), self.model.adult_mortality(now)

        def project(fertility: Array, mortality: Array) -> Array:
            if not self.model.noise.acts_on("recruits"):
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
