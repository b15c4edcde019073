"""The stepper for maturation 0: one stochastic differential equation for the adults.

Growth is applied as an exponential, so constant rates give the exact solution at any dt.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from stochpop.noise.base import Shock
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Readings
from stochpop.solvers.stage.founders import Founders
from stochpop.solvers.stage.now import sizes, stage_now
from stochpop.solvers.stepping import Paths, fastest_with_feedback, midway, non_negative
from stochpop.solvers.walk import Walker


class _State(NamedTuple):
    adults: Paths
    log_noise: dict[str, Paths]


class UndelayedSolver(Walker):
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

    def total(self, state: _State) -> Array:
        return state.adults

    def turnover(self, state: _State, step: Array) -> Array:
        """Rates that do not follow the population are applied exactly."""
        now = _now(self.grid.time(step), state.adults)

        def growth(counts: dict[str, Array]) -> Array:
            at = now | counts
            return (self.model.fertility(at) - self.model.adult_mortality(at) + 0 * at["total"])[
                None
            ]

        fastest = fastest_with_feedback(growth, sizes(now)) * self.has_feedback
        return self.grid.dt * jnp.fmax(fastest, self.noise_rate(now))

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
            recruits = non_negative(jnp.expm1(duration * fertility))
            return survivors * (1 + recruits * noise.recruits)

        before = rates(state.adults)
        after = rates(project(*before))
        return _State(project(*midway(before, after)), noise.added_to(state.log_noise))

    def _readings(self, state: _State, time: Array) -> Readings:
        now = _now(time, state.adults)
        return {**sizes(now), "births": self.model.fertility(now) * state.adults, **state.log_noise}


def _now(time: Array, adults: Array) -> dict[str, Array]:
    return stage_now(time, jnp.zeros_like(adults), adults)
