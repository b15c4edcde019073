"""Monitoring a count at every step for its minimum and for its first touch of a threshold."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from stochpop.analysis.problem import count_of
from stochpop.analysis.risk import bridge
from stochpop.core.names import Names, listed
from stochpop.core.programs import read_by
from stochpop.ensemble.health import Health
from stochpop.models.description import Description
from stochpop.noise.brownian import Brownian
from stochpop.noise.generator import Stream
from stochpop.solvers.acting import AFTER, BEFORE, EVENT_TIME
from stochpop.solvers.base import Readings, Solver, SolverChoice, State
from stochpop.solvers.block import cut_into_blocks

# A start that equals the threshold but for rounding is at the threshold.
_ROUNDING = 4e-6


class Passage(NamedTuple):
    """All that leaves the device of a path."""

    lowest: Float[Array, " paths"]  # the logarithm of the least count over the threshold
    touched: Float[Array, " paths"]  # steps from the start to the first touch, or infinity


class _Cut(NamedTuple):
    """Each step as far as its first event. The last two are None if there are no events."""

    closing: Float[Array, "steps paths"]  # the log ratio there
    share: Float[Array, "steps paths"] | None  # of the step
    landing: Float[Array, "steps paths"] | None  # the log ratio after the events, or infinity


def log_ratio(count: Array, threshold: Array | float) -> Array:
    """Finite even for a count of 0, and for one that has overflowed."""
    limits = jnp.finfo(count.dtype)
    count = jnp.where(count <= limits.max, jnp.maximum(count, limits.tiny), limits.max)
    return jnp.log(count) - jnp.log(threshold)


@dataclasses.dataclass(frozen=True)
class FirstPassage:
    """The kernel of direct simulation, of a solver and a threshold."""

    quantity: Names
    last_fraction: float  # of the last step, if the run ends within it, and otherwise 0

    def __call__(
        self, inputs: tuple[Solver | SolverChoice, Array], stream: Stream
    ) -> tuple[Passage, Health]:
        solver, threshold = inputs
        return solver.apply(lambda one: self._run(one.for_paths(stream), threshold, stream))

    def _run(self, solver: Solver, threshold: Array, stream: Stream) -> tuple[Passage, Health]:
        blocks, length, _ = cut_into_blocks(solver, 1)

        def block(carry: tuple, first: Array) -> tuple[tuple, None]:
            state, passage, health = carry
            return self.advance(
                solver, threshold, stream, state, passage, health, first, length
            ), None

        state = solver.start(stream)
        carry = (state, self.unknown(solver, state), Health.of(solver, state))
        return jax.lax.scan(block, carry, length * jnp.arange(blocks))[0][1:]

    @staticmethod
    def unknown(solver: Solver, state: State) -> Passage:
        never = jnp.full_like(solver.total(state), jnp.inf)
        return Passage(never, never)

    def advance(
        self,
        solver: Solver,
        threshold: Array,
        stream: Stream,
        state: State,
        passage: Passage,
        health: Health,
        first: Array,
        length: int,
    ) -> tuple[State, Passage, Health]:
        after, trace = solver.advance(state, stream, first, length, 1)
        readings = solver.read(trace, jnp.arange(length + 1))
        nodes = solver.variables(readings)
        health = health.after_block(solver, state, after, trace, first, length)
        log_ratios = log_ratio(count_of(nodes, self.quantity), threshold)
        offsets, cut = (
            jnp.arange(length)[:, None],
            self._cut_by_events(readings, log_ratios, threshold),
        )

        bridge_stream, in_run = stream.child("between steps"), first + offsets < solver.grid.steps

        def interval_at(row: Array) -> tuple[bridge.Interval, Readings]:
            """One step of each path."""

            def pick(rows: Array) -> Array:
                return jnp.take_along_axis(rows, row[None], axis=0, mode="clip")[0]

            now = {name: pick(rows) for name, rows in nodes.items()}
            ends, share = (pick(log_ratios), pick(cut.closing)), jax.tree.map(pick, cut.share)
            return self._interval(solver, now, *ends, first + row, share)

        opening = {name: rows[:-1] for name, rows in nodes.items()}
        every, _ = self._interval(
            solver, opening, log_ratios[:-1], cut.closing, first + offsets, cut.share
        )
        jumps = solver.noise.jumps(stream, solver.grid, first + offsets)
        jumped = in_run & (sum(shock.number for _, shock in jumps.values()) > 0)
        lows = jnp.where(
            in_run & ~jumped, bridge.minimum_without_jumps(every, bridge_stream).lowest, jnp.inf
        )
        lows = jnp.where(jnp.isnan(lows), jnp.inf, lows)  # after an overflow; `Health` has it
        lowest = jnp.minimum(passage.lowest, lows.min(0))
        if cut.landing is not None and cut.share is not None:
            # The node that ends the last step may lie beyond the run.
            whole = first + offsets < solver.grid.steps - (self.last_fraction > 0)
            landing = jnp.fmin(cut.landing, jnp.where(whole, log_ratios[1:], jnp.inf))
            landed = jnp.where(
                in_run & (cut.share <= self._until(solver, first + offsets)), landing, jnp.inf
            )
            lowest = jnp.fmin(lowest, landed.min(0))

        def next_jump(after: Array | int) -> Array:
            return jnp.where(jumped & (offsets > after), offsets, length).min(0)

        def take_jump(carry: tuple) -> tuple:
            row, lowest, crossing_row, within = carry
            minimum = self._minimum_with_jumps(solver, stream, bridge_stream, *interval_at(row))
            low = jnp.where((row < length) & ~jnp.isnan(minimum.lowest), minimum.lowest, jnp.inf)
            crosses = (low <= 0) & (crossing_row == length)
            within = jnp.where(crosses, bridge.first_touch(minimum, bridge_stream, first), within)
            return (
                next_jump(row),
                jnp.minimum(lowest, low),
                jnp.where(crosses, row, crossing_row),
                within,
            )

        crossing_row, within_jump = jnp.full(lowest.shape, length), jnp.zeros_like(lowest)
        if jumps:
            # Steps with jumps are costly and few, so each path goes through its own.
            _, lowest, crossing_row, within_jump = jax.lax.while_loop(
                lambda carry: (carry[0] < length).any(),
                take_jump,
                (next_jump(-1), lowest, crossing_row, within_jump),
            )
        at_start = (first == 0) & (log_ratios[0] <= _ROUNDING)
        touched = jnp.where(at_start, 0, passage.touched)
        newly = (lowest <= 0) & jnp.isinf(touched)

        def locate() -> Array:
            row = jnp.where(lows <= 0, offsets, length).min(0)
            # Fresh draws for each block, since under splitting a new path takes the same place.
            within = bridge.first_touch(
                bridge.minimum_without_jumps(interval_at(row)[0], bridge_stream),
                bridge_stream,
                first,
            )
            row, within = (
                jnp.minimum(row, crossing_row),
                jnp.where(row < crossing_row, within, within_jump),
            )
            if cut.share is not None:
                by_event = jnp.where(landed <= 0, offsets, length).min(0)
                row, within = jnp.minimum(row, by_event), jnp.where(by_event < row, 1, within)
                within *= jnp.take_along_axis(cut.share, row[None], axis=0, mode="clip")[0]
                # So that rounding leaves a loss at an event's time within the risk by that time.
                within -= 2 * jnp.finfo(within.dtype).eps * (first + row + 1) * (by_event == row)
            return jnp.where(newly, (first + row).astype(within.dtype) + within, touched)

        touched = jax.lax.cond(newly.any(), locate, lambda: touched)
        lowest = jnp.minimum(
            lowest, jnp.where(at_start, jnp.minimum(log_ratios[0], 0), log_ratios[0])
        )
        return after, Passage(lowest, touched), health

    def _cut_by_events(self, readings: Readings, log_ratios: Array, threshold: Array) -> _Cut:
        if EVENT_TIME not in readings:
            return _Cut(log_ratios[1:], None, None)
        before, after = (
            log_ratio(count_of(readings, self.quantity, it)[1:], threshold)
            for it in (BEFORE, AFTER)
        )
        share = readings[EVENT_TIME][1:]
        return _Cut(
            jnp.where(share > 0, before, log_ratios[1:]),
            jnp.where(share > 0, share, 1),
            jnp.where(share > 0, after, jnp.inf),
        )

    def _until(self, solver: Solver, step: Array) -> Array:
        """How much of each step lies within the run."""
        last = step == solver.grid.steps - 1
        return jnp.where(last, self.last_fraction or 1, 1).astype(solver.grid.dtype)

    def _interval(
        self,
        solver: Solver,
        counts: Readings,
        opening: Array,
        closing: Array,
        step: Array,
        share: Array | None,
    ) -> tuple[bridge.Interval, Readings]:
        """The step, or its `share` before an event; and what rates see as it opens."""
        grid, part = solver.grid, 1 if share is None else share
        now = {**counts, "time": grid.time(step, 0.5)}
        brownian = [term for term in solver.noise.terms if isinstance(term, Brownian)]
        rate, tilt = self._variance(brownian, now, solver.description)
        variance = jnp.asarray(part * grid.dt * rate + jnp.zeros_like(opening))
        until = jnp.minimum(self._until(solver, step) / part, 1) if self.last_fraction else None
        return bridge.Interval(step, opening, closing, variance, tilt, until), now

    def _minimum_with_jumps(
        self,
        solver: Solver,
        stream: Stream,
        bridge_stream: Stream,
        interval: bridge.Interval,
        now: Readings,
    ) -> bridge.Minimum:
        jumps, description = (
            solver.noise.jumps(stream, solver.grid, interval.number),
            solver.description,
        )

        def effect(counts: list[Array]) -> Array:
            logs = [
                (term.on, term._log_factor(shock._replace(number=count), now, solver.grid.dt))
                for (term, shock), count in zip(jumps.values(), counts, strict=True)
            ]
            shared = sum((log for on, log in logs if on == "all"), jnp.zeros_like(interval.opening))
            if all(on == "all" for on, _ in logs):
                return shared
            by_stage = (
                jnp.log(self._exposed(stage, now, description))
                + sum(log for on, log in logs if stage in listed(on))
                for stage in description.members(self.quantity)
            )
            return shared + functools.reduce(jnp.logaddexp, by_stage)

        return bridge.minimum_with_jumps(
            interval, bridge_stream, [it.number for _, it in jumps.values()], effect
        )

    def _variance(
        self, terms: list[Brownian], now: Readings, description: Description
    ) -> tuple[ArrayLike, Array | None]:
        """Of the log ratio per unit of time, and its relative change as noise moves that ratio."""

        def of_counts(counts: Readings) -> ArrayLike:
            at = now | counts
            return sum((it.sigma(at) * self._exposed(it.on, at, description)) ** 2 for it in terms)

        monitored = set(description.members(self.quantity))
        partly = any(
            set() < monitored & set(description.members(it.on)) < monitored for it in terms
        )
        if not partly and not read_by(terms) & set(description.feedback):
            return of_counts({}), None
        # Each count moves by its covariance with the log ratio.
        moves = {
            name: now[name]
            * sum(
                term.sigma(now) ** 2 * self._exposed(term.on, now, description)
                for term in terms
                if term.on == "all" or name in listed(term.on)
            )
            for name in description.stages or ("total",)
        }
        moves["total"] = functools.reduce(jnp.add, moves.values())
        variance, change = jax.jvp(of_counts, ({name: now[name] for name in moves},), (moves,))
        tilt = change / variance**2
        return variance, jnp.where(jnp.isfinite(tilt), tilt, 0)

    def _exposed(self, stages: Names, now: Readings, description: Description) -> ArrayLike:
        """The share of the monitored count on which noise on these stages acts."""
        monitored = description.members(self.quantity)
        exposed = tuple(name for name in monitored if name in description.members(stages))
        if len(exposed) in (0, len(monitored)):
            return np.asarray(bool(exposed), now["total"].dtype)
        count = count_of(now, self.quantity)
        return jnp.where(count > 0, count_of(now, exposed) / count, len(exposed) / len(monitored))
