"""The bootstrap particle filter, over the solver interface.

Its gradient is that of MOP-α (Tan, Hooker and Ionides). Each particle has a log-weight whose
value is always 0, but whose derivative remembers how the parameters changed its ancestors'
chances of being chosen. A `discount` α below 1 lets that memory fade: less noise, some bias.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from stochpop.core.grid import Schedule
from stochpop.core.types import AnyArray
from stochpop.ensemble.record import Record
from stochpop.inference.counts import size_of
from stochpop.inference.observations import Observation
from stochpop.inference.resampling import select, systematic
from stochpop.noise.generator import Stream
from stochpop.noise.samplers import uniform
from stochpop.solvers.base import Readings, Solver, SolverChoice

_STORED_NUMBERS = 2**24  # of states, beyond which a reverse pass stores only some and redoes more


Found = TypeVar("Found", Array, np.ndarray)  # JAX's from a kernel, and NumPy's once fetched


class Inputs(NamedTuple):
    """The numbers that can change without another compilation."""

    solver: Solver | SolverChoice
    observations: dict[str, Observation]
    jump_rates: dict[str, Array]  # by noise term; their gradient comes from a score
    discount: Array


class Filtered(NamedTuple, Generic[Found]):
    """Each array has an entry for each time."""

    terms: Found  # the log-likelihood of each count, given the earlier ones
    effective: Found  # how many particles bore the weight
    failed: Found  # whether a path was not finite
    fastest_rate: Found  # these two as the solver defines them
    open_share: Found
    means: dict[str, Found]
    deviations: dict[str, Found]


@dataclasses.dataclass(frozen=True)
class Filter:
    """A kernel. With one particle it follows one path, which is exact if there is no noise."""

    schedule: Schedule
    particles: int
    sizes: tuple[str, ...] = ()  # those to estimate too, named as counts are

    def __call__(
        self, inputs: Inputs, counts: dict[str, Array], key: AnyArray, run: Array
    ) -> Filtered[Array]:
        """`run` is two words that tell apart the filters of one seed."""
        paths = jnp.arange(self.particles, dtype=jnp.uint32)
        stream = Stream(jax.extend.random.threefry_2x32(key, run), paths)
        if self.particles > 1:
            return inputs.solver.apply(lambda solver: self._filter(solver, inputs, counts, stream))
        readings, health = Record(self.schedule)(inputs.solver, stream)
        terms, failed = _log_densities(inputs.observations, counts, readings)
        means = {name: size_of(name, readings)[:, 0] for name in self.sizes}
        one, exact = jnp.ones_like(terms[:, 0]), jax.tree.map(jnp.zeros_like, means)
        strains = (one * health.fastest_rate[0], one * health.open_share[0])
        return Filtered(terms[:, 0], one, failed, *strains, means, exact)

    def _filter(
        self, solver: Solver, inputs: Inputs, counts: PyTree, stream: Stream
    ) -> Filtered[Array]:
        dtype, on_nodes = solver.grid.dtype, self.schedule.on_nodes
        state = solver.for_paths(stream).start(stream)
        size = sum(leaf.size for leaf in jax.tree.leaves(state))
        plan = _Plan.of(self.schedule, solver.longest_block, size)

        def weigh(drawn: Solver, particles: PyTree, trace: PyTree, row: PyTree) -> PyTree:
            state, origins, memory, scores = particles
            offsets, fractions, seen, chance, node = row
            readings = drawn.read(trace, offsets, None if on_nodes else fractions)
            densities, failed = _log_densities(inputs.observations, seen, readings)
            # After a count that no particle can explain, carry on as if it were missing.
            possible = (densities > -jnp.inf).any(1)
            logs = jnp.where(possible[:, None], densities, 0)
            logs = (logs if len(logs) == 1 else logs.cumsum(0)) + memory + scores
            peaks = stop_gradient(logs.max(1, keepdims=True))
            weights = jnp.exp(logs - peaks)
            sums = weights.sum(1)
            terms = jnp.diff(peaks[:, 0] + jnp.log(sums / self.particles), prepend=memory.mean())
            terms = jnp.where(possible & ~jnp.isnan(terms), terms, -jnp.inf)

            weights = stop_gradient(weights / sums[:, None])
            sizes = {name: size_of(name, readings) for name in self.sizes}
            strains = (drawn.fastest_rate(state, node), drawn.open_share(state, node))
            fastest_rate, open_share = (jnp.full_like(sums, jnp.mean(each)) for each in strains)
            effective = jnp.where(possible, 1 / (weights**2).sum(1), 0)
            found = Filtered(
                terms, effective, failed, fastest_rate, open_share, *_moments(sizes, weights)
            )

            ancestors = checkpoint_name(systematic(weights[-1], chance), "ancestors")
            memory = inputs.discount * _only_gradient(logs[-1] - jnp.log(sums[-1]))
            return (*select((state, origins, memory), ancestors), jnp.zeros_like(scores)), found

        def block(particles: PyTree, each: PyTree) -> PyTree:
            (state, origins, memory, scores), (first, due, row) = particles, each
            drawn = solver.for_paths(Stream(stream.key, origins))
            stride = plan.length if on_nodes else 1
            state, trace = drawn.advance(state, stream, first, plan.length, stride)
            scores += _jump_scores(drawn, inputs.jump_rates, stream, first, plan.length)
            arguments = (drawn, (state, origins, memory, scores), trace, row)
            if plan.due[: plan.due.sum()].all():  # those that only fill up a group do no harm
                return weigh(*arguments)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh, *arguments)[1])
            return jax.lax.cond(due, lambda: weigh(*arguments), lambda: (arguments[1], blank))

        firsts = plan.length * jnp.arange(len(plan.due))
        words = Stream(stream.key, firsts.astype(jnp.uint32), "resampling").words(0)[0]
        chances = 1 - uniform(words, dtype)
        seen = {name: jnp.append(each, jnp.nan)[plan.rows] for name, each in counts.items()}
        rows = (plan.offsets, plan.fractions.astype(dtype), seen, chances, firsts + plan.length)
        zeros = jnp.zeros(self.particles, dtype)
        particles = (state, stream.paths, zeros, zeros)
        found = _scan(block, particles, (firsts, plan.due, rows), plan.groups)
        return jax.tree.map(lambda each: each.ravel()[plan.places], found)


class _Plan(NamedTuple):
    """Equal blocks, such that every count falls in the last step of one."""

    length: int
    groups: int
    rows: np.ndarray  # the counts of each block, filled up with one past the last
    places: np.ndarray  # of each count among those
    offsets: np.ndarray
    fractions: np.ndarray
    due: np.ndarray

    @staticmethod
    def of(schedule: Schedule, longest: int, state_size: int) -> "_Plan":
        steps, fractions = np.array(schedule.steps), np.array(schedule.fractions)
        nodes = steps + (fractions > 0)
        spacing = int(np.gcd.reduce(nodes)) or 1
        length = max(each for each in range(1, longest + 1) if spacing % each == 0)
        owners = np.maximum(nodes - 1, 0) // length
        blocks = int(owners[-1]) + 1
        groups = math.isqrt(blocks) if blocks * state_size > _STORED_NUMBERS else 1
        blocks = -(-blocks // groups) * groups
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        rows = np.full((blocks, ranks.max() + 1), len(owners))
        rows[owners, ranks] = np.arange(len(owners))
        offsets, parts = (np.append(each, 0)[rows] for each in (steps - owners * length, fractions))
        places = owners * rows.shape[1] + ranks
        return _Plan(length, groups, rows, places, offsets, parts, rows[:, 0] < len(owners))


def _scan(
    block: Callable[[PyTree, PyTree], PyTree], carry: PyTree, rows: PyTree, groups: int
) -> PyTree:
    """A reverse pass stores the state before each group, and before each block of one group."""
    policy = jax.checkpoint_policies.save_only_these_names("ancestors")
    block = jax.checkpoint(block, prevent_cse=False, policy=policy)
    if groups == 1:
        return jax.lax.scan(block, carry, rows)[1]
    group = jax.checkpoint(lambda *both: jax.lax.scan(block, *both), prevent_cse=False)
    rows = jax.tree.map(lambda each: each.reshape(groups, -1, *each.shape[1:]), rows)
    return jax.lax.scan(group, carry, rows)[1]


def _log_densities(
    observations: dict[str, Observation], counts: dict[str, Array], readings: Readings
) -> tuple[Float[Array, "times paths"], Array]:
    """A missing count weighs nothing. A path that is not finite is impossible, and is noted."""
    densities, failed = [], []
    for name, observation in observations.items():
        count, size = counts[name][:, None], size_of(name, readings)
        missing, sound = jnp.isnan(count), (size >= 0) & (size < jnp.inf)
        density = observation.log_density(
            jnp.where(missing, 1, count), jnp.where(sound & ~missing, size, 1)
        )
        densities.append(jnp.where(missing, 0, jnp.where(sound, density, -jnp.inf)))
        failed.append((~sound & ~missing).any(1))
    return sum(densities[1:], densities[0]), jnp.stack(failed).any(0)


def _moments(sizes: Readings, weights: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    def mean(values: Array) -> Array:
        return jnp.where(weights > 0, weights * values, 0).sum(1)

    means = {name: mean(size) for name, size in sizes.items()}
    return means, {name: mean((sizes[name] - means[name][:, None]) ** 2) ** 0.5 for name in sizes}


def _jump_scores(
    solver: Solver, rates: dict[str, Array], stream: Stream, first: Array, steps: int
) -> Array | float:
    """A rate does not move a path; it changes how likely the path's number of jumps was."""
    scores: Array | float = 0.0
    drawn = solver.noise.jumps(stream, solver.grid, first + jnp.arange(steps)[:, None])
    for name, rate in rates.items():
        jumps = drawn[name][1].number
        scores += _only_gradient(jumps.sum(0) * jnp.log(rate) - rate * steps * solver.grid.dt)
    return scores


@jax.custom_jvp
def _only_gradient(value: Array) -> Array:
    """0, with the derivative of `value`."""
    return jnp.zeros_like(value)


@_only_gradient.defjvp
def _keep_gradient(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.zeros_like(primals[0]), jnp.where(jnp.isfinite(primals[0]), tangents[0], 0)
