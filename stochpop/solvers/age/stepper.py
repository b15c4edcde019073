"""The stepper for the full age structure, along characteristics.

Cohort j holds those aged from j to j + 1 steps, and the last holds all who are older. A step
moves each cohort whole into the next cell, so nothing diffuses.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stochpop.core.tracing import replace
from stochpop.noise.base import Shock
from stochpop.noise.forcing import Factors
from stochpop.noise.generator import Stream
from stochpop.solvers.age.cells import ByCell
from stochpop.solvers.age.layout import Layout, Sizes
from stochpop.solvers.age.outputs import AgeOutputs
from stochpop.solvers.base import Readings
from stochpop.solvers.stepping import (
    Paths,
    at_least,
    at_most,
    fastest_with_feedback,
    midway,
    newborn_weights,
    non_negative,
    rough_survival,
)
from stochpop.solvers.walk import Walker


class Node(NamedTuple):
    cohorts: Any
    migrants: Float[Array, "cohorts paths"] | None  # those of the cohorts who arrived from outside
    sizes: Sizes
    births: Paths
    # Half of a founding cohort joins the first step's births, which centres it on its true age.
    lagging: Paths
    log_noise: dict[str, Paths]


class AgeSolver(Walker):
    founders: Callable[["AgeSolver"], tuple[Array, Array]]  # gives the cohorts and the newborns
    outputs: AgeOutputs = eqx.field(static=True)
    # The cells at a node, and after a step but before the last two cohorts merge.
    layouts: tuple[Layout, Layout] | None = None

    read_at_nodes: ClassVar[tuple[str, ...]] = ("fertility",)

    @property
    def cells(self) -> int:
        return math.ceil(self.model.max_age / self.grid.dt - 1e-9) + 1

    @property
    def longest_block(self) -> int:
        return min(16, max(1, 8192 // self.cells))

    @property
    def footprint(self) -> int:
        return self.cells

    @property
    def layout(self) -> Layout:
        assert self.layouts is not None, "call for_paths first"
        return self.layouts[0]

    def for_paths(self, stream: Stream) -> Self:
        solver = super().for_paths(stream)
        edges = self.grid.dt * jnp.arange(self.cells + 2, dtype=self.grid.dtype)
        layouts = Layout.of(solver.model, edges[:-1]), Layout.of(solver.model, edges)
        return replace(solver, layouts=layouts)

    def start(self, stream: Stream) -> Node:
        nobody = jnp.zeros(len(stream.paths), self.grid.dtype)
        cohorts, newborns = (nobody + each for each in self.founders(self))
        everyone = cohorts.at[0].add(newborns)
        sizes = self.layout.sizes(everyone)

        def births_at(fraction: ArrayLike) -> Array:
            now = {"time": self.grid.time(0, fraction), **sizes}
            fertility = self.layout.fertility.average(self.model.fertility, now)
            return (non_negative(fertility) * everyone).sum(0)

        births = births_at(0.0)
        if "time" in self.model.fertility.reads:
            later = births_at(self.grid.margin(0))
            births = jnp.where(_jumps(births, later), later, births)
        migrants = None if self.model.migration is None else jnp.zeros_like(cohorts)
        cohorts = cohorts.at[0].add(newborns / 2)
        return Node(cohorts, migrants, sizes, births, newborns / 2, self.noise.no_logs(nobody))

    def total(self, state: Node) -> Array:
        return state.sizes["total"]

    def turnover(self, state: Node, step: Array) -> Array:
        """Ages are followed exactly, but for the newborn and for what the rates read."""

        def rates(sizes: Sizes) -> Array:
            now, layout = {"time": self.grid.time(step), **sizes}, self.layout
            fertility = layout.fertility.average(self.model.fertility, now)
            mortality = layout.mortality.average(self.model.mortality, now)
            shares = state.cohorts / state.sizes["total"]
            overall = (shares * mortality).sum(0)
            return jnp.stack(jnp.broadcast_arrays(fertility[0], mortality[0], overall))

        now = {"time": self.grid.time(step), **state.sizes}
        births = jnp.fmin(state.births / state.sizes["total"], self._generations(now))
        fastest = jnp.fmax(fastest_with_feedback(rates, state.sizes), births)
        return self.grid.dt * jnp.fmax(fastest, self.noise_rate(now))

    def _generations(self, now: Mapping[str, Array]) -> Array:
        """A bound on the rate at which generations multiply."""
        edges = self.layout.edges[1:, None]
        fertility = self.layout.fertility.average(self.model.fertility, now)
        return (jnp.log1p(fertility * edges) / edges).max(0)

    def overhang(self, state: Node, step: Array) -> Array:
        now, total = {"time": self.grid.time(step), **state.sizes}, state.sizes["total"]
        ages = self.model.max_age * jnp.array([[1], [1.1], [2]], self.grid.dtype)
        changes = jnp.zeros(total.shape, bool)
        for rate in (self.model.fertility, self.model.mortality):
            values = rate({**now, "age": ages}) + 0 * ages
            changes |= (jnp.abs(values - values[0]) > 0.01 * jnp.abs(values[0])).any(0)
        return jnp.where(changes & (total > 0), state.cohorts[-1] / total, 0)

    def _step(self, state: Node, step: Array, fraction: Any, shocks: list[Shock]) -> Node:
        def merge(cohorts: Array) -> Array:
            return cohorts[:-1].at[-1].add(cohorts[-1])

        assert self.layouts is not None
        node = self._move(state, step, fraction, shocks, self.layouts[1])
        cohorts, migrants = jax.tree.map(merge, (node.cohorts, node.migrants))
        return node._replace(cohorts=cohorts, migrants=migrants)

    def _readings(self, state: Node, time: Array) -> Readings:
        return self._count(state, self.layout)

    def _readings_after(
        self, state: Node, step: Array, fraction: Array, shocks: list[Shock]
    ) -> Readings:
        """Part of a step leaves the cohorts in cells that have moved by that part."""
        edges = jnp.pad(self.layout.edges + fraction * self.grid.dt, (1, 0))
        layout = Layout.of(self.model, edges)
        return self._count(self._move(state, step, fraction, shocks, layout), layout)

    def _count(self, node: Node, layout: Layout) -> Readings:
        readings = {**node.sizes, "births": node.births, **node.log_noise}
        if node.migrants is not None:
            readings["migrants"] = node.migrants.sum(0)
            readings["natives"] = (node.cohorts - node.migrants).sum(0) + node.lagging
        cohorts = node.cohorts.at[0].add(node.lagging)
        return readings | self.outputs.read(layout.edges, cohorts, node.births)

    def _move(
        self, node: Node, step: Array, fraction: Any, shocks: list[Shock], after: Layout
    ) -> Node:
        """One predictor–corrector step into the cells of `after`, which has one more in front."""
        model, before, duration = self.model, self.layout, fraction * self.grid.dt
        now = {"time": self.grid.time(step, fraction / 2), **node.sizes}
        noise = self.noise.factors(shocks, now, duration)
        factors = self._noise_by_cohort(noise, before, after)
        mortality = before.mortality.average(model.mortality, now)
        arrivals = duration / 2 * before.arrivals(model, now)

        def behind(first: Any, others: Array) -> Array:
            return jnp.concatenate([jnp.broadcast_to(first, others.shape[1:])[None], others])

        guess = (node.cohorts + 2 * arrivals) * rough_survival(duration * mortality)
        guess = behind(duration * node.births + node.lagging, guess) * factors
        now = {**now, **after.sizes(guess)}
        mortality = behind(mortality[0], mortality) + after.mortality.average(model.mortality, now)
        hazard = duration / 2 * mortality
        survival = jnp.exp(-hazard) * factors
        cohorts = behind(0.0, node.cohorts) * survival
        migrants = node.migrants
        if migrants is not None:
            arrivals = behind(0.0, arrivals) * survival + duration / 2 * after.arrivals(model, now)
            cohorts, migrants = cohorts + arrivals, behind(0.0, migrants) * survival

        def births_of(now: Mapping[str, Array]) -> tuple[Array, Array]:
            fertility = after.fertility.average(model.fertility, now)
            return (fertility * cohorts).sum(0), fertility[0]

        sizes = after.sizes(cohorts)
        newborn, node = self._breed(
            node, step, fraction, hazard[0], factors[0], sizes, after, births_of
        )
        node = node._replace(
            cohorts=cohorts.at[0].add(newborn), log_noise=noise.added_to(node.log_noise)
        )
        return node if migrants is None else _settle(node, migrants, arrivals)

    def _breed(
        self,
        node: Node,
        step: Array,
        fraction: Any,
        hazard: Array,
        noise: Array,
        sizes: Sizes,
        after: Layout,
        births_of: Callable[[Mapping[str, Array]], tuple[Array, Array]],
    ) -> tuple[Array, Node]:
        """The step's newborn, and the node with them in its sizes and with its new birth rate.

        `births_of(now)` gives the birth rate of everyone else, and the fertility of the newborn.
        """
        half = jnp.exp(-hazard / 2)
        opening, closing = newborn_weights(fraction * self.grid.dt, half)
        early = (opening * node.births + half**2 * node.lagging) * noise

        def counting(newborn: Array) -> Sizes:
            return {name: sizes[name] + share[0] * newborn for name, share in after.stages.items()}

        guess = early + closing * node.births * noise

        def rates_at(fraction: ArrayLike) -> tuple[Array, Array]:
            return births_of({"time": self.grid.time(step, fraction), **counting(guess)})

        timed, margin = "time" in self.model.fertility.reads, self.grid.margin(step)
        others, fertility = rates_at(fraction - timed * jnp.minimum(margin, fraction / 2))
        expected = early + closing * (others + fertility * guess)
        ending = births = non_negative(others + fertility * expected)
        if timed:
            others, fertility = rates_at(fraction + margin)
            sides = ending, non_negative(others + fertility * expected)
            ending, births = (jnp.where(_jumps(*sides), each, midway(*sides)) for each in sides)
        newborn = early + closing * ending
        lagging = jnp.zeros_like(node.lagging)
        return newborn, node._replace(sizes=counting(newborn), births=births, lagging=lagging)

    def _noise_by_cohort(self, noise: Factors, before: Layout, after: Layout) -> ByCell:
        factors = jnp.atleast_2d(jnp.exp(noise.log_adults))
        if self.noise.acts_on("recruits") or self.noise.differs_by_stage:
            is_adult, was_adult = after.stages["adults"], before.stages["adults"]
            spent = (is_adult + jnp.concatenate([is_adult[:1], was_adult])) / 2
            factors = spent * factors + (1 - spent) * jnp.exp(noise.log_juveniles)
            matured = at_least(is_adult - jnp.pad(was_adult, ((1, 0), (0, 0))), 0)
            factors *= 1 - matured + matured * noise.recruits
        return factors


def _settle(node: Node, migrants: Array, arrivals: Array) -> Node:
    """Those who arrive are migrants; those who leave are natives and migrants in proportion."""
    present = node.cohorts - arrivals
    leaving = (arrivals < 0) & (present > jnp.finfo(present.dtype).tiny ** 0.9)
    # Scaling by a constant first keeps the gradient finite for cohorts that nearly underflow.
    scale = jax.lax.stop_gradient(jnp.where(leaving, present, 1))
    staying = jnp.where(leaving, node.cohorts / scale, 1) / jnp.where(leaving, present / scale, 1)
    migrants = at_most(migrants * staying + at_least(arrivals, 0), node.cohorts)
    # Minus infinity tells `Health` that more left than were there.
    total = jnp.where((node.cohorts < 0).any(0), -jnp.inf, node.sizes["total"])
    cohorts = jnp.where(total < 0, jnp.nan, node.cohorts)
    return node._replace(cohorts=cohorts, migrants=migrants, sizes={**node.sizes, "total": total})


def _jumps(before: Array, after: Array) -> Array:
    """Across a smaller change, the mean of the two sides gives the right births too."""
    return jnp.abs(after - before) > 0.02 * (before + after)
