"""The stepper for two stages with a delay: the method of steps, on juvenile cohorts.

Cohort j holds the juveniles that mature in the j-th step from now. A block is no longer than
the delay, so the cohorts that it consumes are known before it starts and those that it bears
can be filed after it ends: the work of a step does not depend on the length of the delay.

Only sums and products of non-negative numbers are formed. Subtracting recruits from the
juveniles would leave rounding errors that never mature, and dividing by survival would fail
when it underflows.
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
from stochpop.solvers.delay import Delay, Handover
from stochpop.solvers.founders import Founders

Paths = Float[Array, "... paths"]


class _State(NamedTuple):
    adults: Paths
    cohorts: Float[Array, "cohorts paths"]
    births: Paths
    log_noise: dict[str, Paths]
    handover: Handover


class _Node(NamedTuple):
    """The population within a block."""

    adults: Paths
    young: Paths  # juveniles born in this block
    survival: Paths  # of juveniles since the block began
    births: Paths
    log_noise: dict[str, Paths]


class _Trace(NamedTuple):
    nodes: _Node
    maturing: Float[Array, "steps paths"]
    waiting: Float[Array, "steps paths"]
    handover: Handover
    stream: Stream
    first: Int[Array, ""]


class StageSolver(Solver):
    model: StageModel
    founders: Founders
    grid: Grid = eqx.field(static=True)
    shortest: int = eqx.field(static=True)  # bounds on the whole steps in the delay
    longest: int = eqx.field(static=True)

    @property
    def longest_block(self) -> int:
        return self.shortest

    @property
    def delay(self) -> Delay:
        return Delay.of(self.model.maturation, self.grid.dt, self.shortest, self.longest)

    def start(self, stream: Stream) -> _State:
        nobody = jnp.zeros(len(stream.paths), self.grid.dtype)
        adults = nobody + self.founders.adults(self.model.maturation)
        cohorts = nobody + self.founders.juveniles(self.model, self.delay.cohort_ages())[::-1]
        births = self._births(self.grid.time(0), cohorts.sum(0), adults)
        handover = self.delay.handover(cohorts, births)
        return _State(adults, cohorts, births, self.model.noise.no_logs(nobody), handover)

    def advance(
        self, state: _State, stream: Stream, first: Array, steps: int
    ) -> tuple[_State, _Trace]:
        shocks = self.model.noise.shocks(stream, self.grid, first, steps)
        delay = self.delay
        maturing = state.cohorts[:steps]
        _, waiting = jax.lax.scan(
            lambda later, cohort: (later + cohort, later),
            state.cohorts[steps:].sum(0),
            maturing,
            reverse=True,
        )

        def forward(node: _Node, inputs: tuple[Array, ...]) -> tuple[_Node, tuple[_Node, Array]]:
            step, maturing, waiting = inputs
            early = jnp.where(step == delay.whole, state.handover.early, 0)
            after, survival = self._step(node, step, 1.0, shocks(step), maturing, waiting, early)
            return after, (node, survival)

        nobody = jnp.zeros_like(state.adults)
        node = _Node(state.adults, nobody, nobody + 1, state.births, state.log_noise)
        last, (nodes, survivals) = jax.lax.scan(
            forward, node, (first + jnp.arange(steps), maturing, waiting)
        )
        _, to_end = jax.lax.scan(
            lambda later, survival: (later * survival,) * 2, nobody + 1, survivals, reverse=True
        )
        density = jnp.concatenate([nodes.births * to_end, last.births[None]])
        older = jnp.pad(state.cohorts[steps:] * last.survival, ((0, steps), (0, 0)))
        cohorts = older + delay.file_births(density)
        return (
            _State(last.adults, cohorts, last.births, last.log_noise, state.handover),
            _Trace(nodes, maturing, waiting, state.handover, stream, first),
        )

    def read(self, trace: _Trace, offsets: Array, fractions: Array | None = None) -> Readings:
        node, maturing, waiting = jax.tree.map(lambda rows: rows[offsets], trace[:3])
        step = trace.first + offsets[:, None]
        fraction = 0.0 if fractions is None else fractions[:, None]
        if fractions is None:
            waiting += maturing
        else:
            # A short step of the scheme itself, on the side, so the path is left as it is.
            share = self.delay.matured_share(trace.handover, step, fraction)
            waiting += (1 - share) * maturing
            shocks = self.model.noise.shocks_until(trace.stream, self.grid, step, fraction)
            node, _ = self._step(node, step, fraction, shocks, share * maturing, waiting, 0.0)
        juveniles = node.survival * waiting + node.young
        return {
            "total": juveniles + node.adults,
            "juveniles": juveniles,
            "adults": node.adults,
            "births": self._births(self.grid.time(step, fraction), juveniles, node.adults),
            **node.log_noise,
        }

    def total(self, state: _State) -> Array:
        return state.adults + state.cohorts.sum(0)

    def turnover(self, state: _State, step: Array) -> Array:
        now = stage_now(self.grid.time(step), state.cohorts.sum(0), state.adults)
        return self.grid.dt * jnp.maximum(*map(jnp.abs, self._mortalities(now)))

    def _step(
        self,
        node: _Node,
        step: Array,
        fraction: Any,
        shocks: list[Shock],
        maturing: Array,
        waiting: Array,
        early: Any,
    ) -> tuple[_Node, Array]:
        """One predictor–corrector step. Also returns the juveniles' survival over it.

        `early` is how far the mean time of maturing lies before the middle of the step.
        """
        duration = fraction * self.grid.dt
        middle = self.grid.time(step, fraction / 2)
        now = stage_now(middle, node.survival * (waiting + maturing) + node.young, node.adults)
        noise = self.model.noise.factors(shocks, now, duration)
        juvenile_noise, adult_noise = jnp.exp(noise.log_juveniles), jnp.exp(noise.log_adults)
        recruit_noise = adult_noise
        if self.model.noise.differs_by_stage:
            recruit_noise = (0.5 + early) * adult_noise + (0.5 - early) * juvenile_noise
        newborn = duration / 2 * node.births

        def project(juvenile_mortality: Array, adult_mortality: Array) -> tuple[Array, ...]:
            juvenile_half = jnp.exp(-duration / 2 * juvenile_mortality)
            adult_half = jnp.exp(-duration / 2 * adult_mortality)
            gain = 1 + early * jnp.clip(duration * (juvenile_mortality - adult_mortality), -1, 1)
            recruits = maturing * node.survival * (juvenile_half * adult_half) * gain
            recruits *= recruit_noise * noise.recruits
            survival = juvenile_noise * juvenile_half**2
            adults = node.adults * adult_noise * adult_half**2 + recruits
            juveniles = survival * (node.survival * waiting + node.young + newborn) + newborn
            return juveniles, adults, survival, early * recruits

        def moved(juveniles: Array, adults: Array, ahead: Array) -> tuple[Array, Array]:
            # Rates see early recruits with the weight that the trapezoid rule would miss.
            return jnp.maximum(juveniles - ahead, 0), adults + ahead

        before = self._mortalities(now)
        juveniles, adults, _, ahead = project(*before)
        after = self._mortalities(stage_now(middle, *moved(juveniles, adults, 2 * ahead)))
        juveniles, adults, survival, ahead = project(
            *((one + other) / 2 for one, other in zip(before, after, strict=True))
        )
        births = self._births(self.grid.time(step, fraction), *moved(juveniles, adults, ahead))
        young = survival * (node.young + newborn) + duration / 2 * births
        log_noise = noise.added_to(node.log_noise)
        return _Node(adults, young, node.survival * survival, births, log_noise), survival

    def _mortalities(self, now: dict[str, Array]) -> tuple[Array, Array]:
        return self.model.juvenile_mortality(now), self.model.adult_mortality(now)

    def _births(self, time: Array, juveniles: Array, adults: Array) -> Array:
        fertility = self.model.fertility(stage_now(time, juveniles, adults))
        # Negative births would make juveniles negative; NaN gets them reported.
        return jnp.where(fertility < 0, jnp.nan, fertility) * adults


def stage_now(time: Array, juveniles: Array, adults: Array) -> dict[str, Array]:
    return {"time": time, "juveniles": juveniles, "adults": adults, "total": juveniles + adults}
