"""Watching a count at every step for its minimum and for its first touch of a threshold."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.analysis.risk import bridge
from stochpop.ensemble.health import Health
from stochpop.noise.brownian import Brownian
from stochpop.noise.generator import Stream
from stochpop.noise.poisson import Poisson
from stochpop.solvers.base import Readings, Solver, State
from stochpop.solvers.block import cut_into_blocks

# A start that equals the threshold but for rounding is at the threshold.
_ROUNDING = 4e-6


class Fate(NamedTuple):
    """All that leaves the device of a path."""

    lowest: Float[Array, " paths"]  # the logarithm of the least count over the threshold
    touched: Float[Array, " paths"]  # steps from the start to the first touch, or infinity


def height(count: Array, threshold: Array | float) -> Array:
    """Finite even for a count of 0, and for one that has overflowed."""
    limits = jnp.finfo(count.dtype)
    count = jnp.where(count <= limits.max, jnp.maximum(count, limits.tiny), limits.max)
    return jnp.log(count) - jnp.log(threshold)


@dataclasses.dataclass(frozen=True)
class Watch:
    """The kernel of direct simulation, of a solver and a threshold."""

    quantity: str
    last_fraction: float  # of the last step, if the run ends within it, and otherwise 0

    def __call__(self, inputs: tuple[Any, Array], stream: Stream) -> tuple[Fate, Health]:
        solver, threshold = inputs
        return solver.apply(lambda one: self._run(one.for_paths(stream), threshold, stream))

    def _run(self, solver: Solver, threshold: Array, stream: Stream) -> tuple[Fate, Health]:
        blocks, length, _ = cut_into_blocks(solver, 1)

        def block(carry: tuple, first: Array) -> tuple[tuple, None]:
            state, fate, health = carry
            return self.advance(solver, threshold, stream, state, fate, health, first, length), None

        state = solver.start(stream)
        carry = (state, self.unknown(solver, state), Health.of(solver, state))
        return jax.lax.scan(block, carry, length * jnp.arange(blocks))[0][1:]

    @staticmethod
    def unknown(solver: Solver, state: State) -> Fate:
        never = jnp.full_like(solver.total(state), jnp.inf)
        return Fate(never, never)

    def advance(
        self,
        solver: Solver,
        threshold: Array,
        stream: Stream,
        state: State,
        fate: Fate,
        health: Health,
        first: Array,
        length: int,
    ) -> tuple[State, Fate, Health]:
        after, trace = solver.advance(state, stream, first, length, 1)
        readings = solver.read(trace, jnp.arange(length + 1))
        nodes = {name: readings[name] for name in solver.model.quantities if name != "time"}
        health = health.after_block(solver, state, after, trace, first, length)
        heights = height(nodes[self.quantity], threshold)
        offsets = jnp.arange(length)[:, None]

        dice, in_run = stream.child("between steps"), first + offsets < solver.grid.steps

        def stride_at(row: Array) -> tuple[bridge.Stride, Readings]:
            """One step of each path."""

            def pick(rows: Array, shift: int = 0) -> Array:
                return jnp.take_along_axis(rows, row[None] + shift, axis=0, mode="clip")[0]

            now = {name: pick(rows) for name, rows in nodes.items()}
            return self._stride(solver, now, pick(heights), pick(heights, 1), first + row)

        opening = {name: rows[:-1] for name, rows in nodes.items()}
        every, _ = self._stride(solver, opening, heights[:-1], heights[1:], first + offsets)
        jumps = _jumps(solver, stream, first + offsets)
        jumped = in_run & (sum(shock.number for _, shock in jumps) > 0)
        lows = jnp.where(in_run & ~jumped, bridge.dip_without_jumps(every, dice).lowest, jnp.inf)
        lows = jnp.where(jnp.isnan(lows), jnp.inf, lows)  # after an overflow; `Health` has it
        lowest = jnp.minimum(fate.lowest, lows.min(0))

        def next_jump(after: Any) -> Array:
            return jnp.where(jumped & (offsets > after), offsets, length).min(0)

        def take_jump(carry: tuple) -> tuple:
            row, lowest, fatal_row, within = carry
            dip = self._dip_with_jumps(solver, stream, dice, *stride_at(row))
            low = jnp.where((row < length) & ~jnp.isnan(dip.lowest), dip.lowest, jnp.inf)
            fatal = (low <= 0) & (fatal_row == length)
            within = jnp.where(fatal, bridge.first_touch(dip, dice, first), within)
            return (
                next_jump(row),
                jnp.minimum(lowest, low),
                jnp.where(fatal, row, fatal_row),
                within,
            )

        fatal_row, within_jump = jnp.full(lowest.shape, length), jnp.zeros_like(lowest)
        if jumps:
            # Steps with jumps are costly and few, so each path goes through its own.
            _, lowest, fatal_row, within_jump = jax.lax.while_loop(
                lambda carry: (carry[0] < length).any(),
                take_jump,
                (next_jump(-1), lowest, fatal_row, within_jump),
            )
        at_start = (first == 0) & (heights[0] <= _ROUNDING)
        touched = jnp.where(at_start, 0, fate.touched)
        newly = (lowest <= 0) & jnp.isinf(touched)

        def locate() -> Array:
            row = jnp.where(lows <= 0, offsets, length).min(0)
            # Fresh draws for each block, since under splitting a new path takes the same place.
            within = bridge.first_touch(
                bridge.dip_without_jumps(stride_at(row)[0], dice), dice, first
            )
            step = (first + jnp.minimum(row, fatal_row)).astype(within.dtype)
            return jnp.where(newly, step + jnp.where(row < fatal_row, within, within_jump), touched)

        touched = jax.lax.cond(newly.any(), locate, lambda: touched)
        lowest = jnp.minimum(lowest, jnp.where(at_start, jnp.minimum(heights[0], 0), heights[0]))
        return after, Fate(lowest, touched), health

    def _stride(
        self, solver: Solver, counts: Readings, opening: Array, closing: Array, step: Array
    ) -> tuple[bridge.Stride, Readings]:
        """The step, and what rates see as it opens."""
        grid = solver.grid
        now = {**counts, "time": grid.time(step, 0.5)}
        brownian = [term for term in solver.noise.terms if isinstance(term, Brownian)]
        variance, tilt = self._variance(brownian, now)
        variance, until = grid.dt * variance + jnp.zeros_like(opening), None
        if self.last_fraction:
            until = jnp.where(step == grid.steps - 1, self.last_fraction, 1).astype(grid.dtype)
        return bridge.Stride(step, opening, closing, variance, tilt, until), now

    def _dip_with_jumps(
        self, solver: Solver, stream: Stream, dice: Stream, stride: bridge.Stride, now: Readings
    ) -> bridge.Dip:
        jumps = _jumps(solver, stream, stride.number)

        def effect(counts: list[Array]) -> Array:
            logs = dict.fromkeys(("all", "juveniles", "adults"), jnp.zeros_like(stride.opening))
            for (term, shock), count in zip(jumps, counts, strict=True):
                logs[term.on] += term._log_factor(shock._replace(number=count), now, solver.grid.dt)
            if all(term.on == "all" for term, _ in jumps):
                return logs["all"]
            by_stage = (
                jnp.log(self._exposed(stage, now)) + logs[stage]
                for stage in ("juveniles", "adults")
            )
            return logs["all"] + jnp.logaddexp(*by_stage)

        return bridge.dip_with_jumps(stride, dice, [shock.number for _, shock in jumps], effect)

    def _variance(self, terms: list[Brownian], now: Readings) -> tuple[Any, Array | None]:
        """Of the height per unit of time, and its relative change as noise moves the height."""

        def of_counts(counts: Readings) -> Any:
            at = now | counts
            return sum((term.sigma(at) * self._exposed(term.on, at)) ** 2 for term in terms)

        shared = self.quantity == "total" and any(term.on != "all" for term in terms)
        if not shared and all(set(term.sigma.reads) <= {"time"} for term in terms):
            return of_counts({}), None
        # Each count moves by its covariance with the height.
        parts: Readings = {name: now[name] for name in ("juveniles", "adults") if name in now}
        moves: dict[str, Any] = {
            name: count
            * sum(
                term.sigma(now) ** 2 * self._exposed(term.on, now)
                for term in terms
                if term.on in ("all", name)
            )
            for name, count in (parts or {"total": now["total"]}).items()
        }
        moves["total"] = sum(moves.values())
        variance, change = jax.jvp(of_counts, ({name: now[name] for name in moves},), (moves,))
        tilt = change / variance**2
        return variance, jnp.where(jnp.isfinite(tilt), tilt, 0)

    def _exposed(self, stage: str, now: Readings) -> Any:
        """The share of the watched count on which noise on this stage acts."""
        if stage in ("all", self.quantity):
            return np.ones((), now["total"].dtype)
        if self.quantity != "total":
            return np.zeros((), now["total"].dtype)
        return jnp.where(now["total"] > 0, now[stage] / now["total"], 0.5)


def _jumps(solver: Solver, stream: Stream, step: Array) -> list[tuple[Poisson, Any]]:
    """Each Poisson term, with the very draws that the solver used in these steps."""
    whole: Any = None
    return [
        (term, term._shock_until(stream.child(name), solver.grid, step, whole))
        for name, term in solver.noise.named()
        if isinstance(term, Poisson)
    ]
