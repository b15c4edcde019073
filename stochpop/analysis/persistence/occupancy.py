"""The kernel of `long_run`: where a group of paths spends its time after the burn-in."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from stochpop.analysis.persistence.zero_density import taper
from stochpop.analysis.problem import count_of
from stochpop.analysis.risk.first_passage import log_ratio
from stochpop.core.names import Names
from stochpop.core.types import AnyArray
from stochpop.ensemble.health import Health
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Solver
from stochpop.solvers.block import cut_into_blocks

# Bins of the logarithm of the count. They are fixed, so that any two histograms add.
_PER_UNIT, _REACH = 256, 70
LOG_EDGES = np.linspace(-_REACH, _REACH, 2 * _REACH * _PER_UNIT + 1)
# The cycle is measured on the last steps of the first few paths of a group.
_TRACKED_PATHS, _TRACKED_STEPS = 8, 2**15


class Occupancy(NamedTuple):
    visits: Num[AnyArray, " bins"]
    mean: Float[AnyArray, ""]
    moments: Float[AnyArray, "2 2"]  # means of the logarithm and of its square, in either half
    tracks: Float[AnyArray, "steps paths"]  # logarithms


@dataclasses.dataclass(frozen=True)
class OccupancyKernel:
    quantity: Names
    first: int  # the first and the last node that count
    last: int

    def __call__(self, inputs: tuple[Solver], stream: Stream) -> tuple[Occupancy, Health]:
        solver = inputs[0].for_paths(stream)
        blocks, length, _ = cut_into_blocks(solver, 1)
        dtype, size = solver.grid.dtype, len(stream.paths)
        span = self.last - self.first + 1
        tracked = min(span, _TRACKED_STEPS)

        def block(carry: tuple, first: Array) -> tuple[tuple, None]:
            state, health, visits, tracks, weight, means = carry
            after, trace = solver.advance(state, stream, first, length, 1)
            health = health.after_block(solver, state, after, trace, first, length)
            nodes = first + 1 + jnp.arange(length)
            counts = count_of(solver.read(trace, nodes - first), self.quantity)
            logs, counted = log_ratio(counts, 1.0), (self.first <= nodes) & (nodes <= self.last)

            bins = jnp.clip((logs + _REACH) * _PER_UNIT, 0, len(visits) - 1).astype(jnp.int32)
            visits = visits.at[bins].add(counted[:, None].astype(visits.dtype))
            rows = nodes - (self.last + 1 - tracked)
            rows = jnp.where(rows < 0, tracked, rows)
            tracks = tracks.at[rows].set(logs[:, :_TRACKED_PATHS], mode="drop")

            at = (nodes - self.first + 0.5).astype(dtype) / span
            early, late = taper(at, 0, 0.5), taper(at, 0.5, 1)
            weights = jnp.stack([counted.astype(dtype), early, late, early, late])
            values = jnp.stack([each.mean(1) for each in (counts, logs, logs, logs**2, logs**2)])
            weight += weights.sum(1)
            # Running means, since a float32 sum would drop the late terms of a long run.
            change = jnp.where(counted, weights * (values - means[:, None]), 0).sum(1)
            means += change / jnp.where(weight > 0, weight, 1)
            return (after, health, visits, tracks, weight, means), None

        state, zeros = solver.start(stream), jnp.zeros(5, dtype)
        visits = jnp.zeros(len(LOG_EDGES) - 1, jnp.uint32)
        tracks = jnp.zeros((tracked, min(size, _TRACKED_PATHS)), dtype)
        carry = (state, Health.of(solver, state), visits, tracks, zeros, zeros)
        _, health, visits, tracks, _, means = jax.lax.scan(
            block, carry, length * jnp.arange(blocks)
        )[0]
        return Occupancy(visits, means[0], means[1:].reshape(2, 2), tracks), health
