"""The stepper for age classes.

A step applies the exponential of the matrix of rates, averaged over its two ends. The series is
that of the matrix shifted to have no negative entry, so no class can go below 0.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from stochpop.core.programs import Program
from stochpop.noise.base import Shock
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Readings
from stochpop.solvers.classes.memory import Memory
from stochpop.solvers.stepping import Paths, at_least, fastest_with_feedback, midway, non_negative
from stochpop.solvers.walk import Walker

_TERMS = 4

ByClass = Float[Array, "classes paths"]


class _State(NamedTuple):
    classes: ByClass
    past: Any  # what the memory keeps, or None
    now: dict[str, Paths]  # the total and the memory
    log_noise: dict[str, Paths]


class _Rates(NamedTuple):
    fertility: ByClass
    mortality: ByClass
    progression: ByClass  # with a 0 for the last class


class ClassSolver(Walker):
    classes: Float[Any, " classes"]
    past_total: Array | None
    memory: Memory | None

    @property
    def longest_block(self) -> int:
        return 32

    @property
    def footprint(self) -> int:
        return 8 * self.model.classes + (0 if self.memory is None else self.memory.length)

    def start(self, stream: Stream) -> _State:
        nobody = jnp.zeros(len(stream.paths), self.grid.dtype)
        classes = self.classes[:, None] + nobody
        now, past = {"total": classes.sum(0)}, None
        if self.memory is not None:
            now["memory"] = nobody + (now["total"] if self.past_total is None else self.past_total)
            past = self.memory.start(now["memory"])
        return _State(classes, past, now, self.noise.no_logs(nobody))

    def total(self, state: _State) -> Array:
        return state.now["total"]

    def turnover(self, state: _State, step: Array) -> Array:
        """The series is of a higher order than the rates' averages, hence the half."""
        now = {"time": self.grid.time(step), **state.now}

        def flows(sizes: dict[str, Array]) -> Array:
            rates = self._rates(now | sizes)
            births = (rates.fertility * state.classes).sum(0) / state.now["total"]
            leaving = (rates.mortality + rates.progression) * jnp.ones_like(births)
            return jnp.vstack([leaving, jnp.where(state.now["total"] > 0, births, 0)])

        fastest = fastest_with_feedback(flows, state.now) / (1 if self.has_feedback else 2)
        return self.grid.dt * jnp.fmax(fastest, self.noise_rate(now))

    def _step(self, state: _State, step: Array, fraction: Any, shocks: list[Shock]) -> _State:
        duration, middle = fraction * self.grid.dt, self.grid.time(step, fraction / 2)
        noise = self.noise.factors(shocks, {"time": middle, **state.now}, duration)

        def project(rates: _Rates, terms: int) -> _State:
            classes = _exponential(rates, duration, state.classes, terms)
            classes *= jnp.exp(noise.log_adults)
            now, past = {"total": classes.sum(0)}, None
            if self.memory is not None:
                ends = (state.now["total"], now["total"])
                past, now["memory"] = self.memory.step(state.past, ends, fraction)
            return _State(classes, past, now, noise.added_to(state.log_noise))

        before = self._rates({"time": middle, **state.now})
        after = self._rates({"time": middle, **project(before, 2).now})
        return project(midway(before, after), _TERMS)

    def _readings(self, state: _State, time: Array) -> Readings:
        births = (self._rates({"time": time, **state.now}).fertility * state.classes).sum(0)
        return {**state.now, "classes": state.classes, "births": births, **state.log_noise}

    def _rates(self, now: Mapping[str, Array]) -> _Rates:
        def by_class(rate: Program, classes: int) -> Array:
            values = rate(now)
            values = jnp.atleast_2d(values).T if rate.shape else jnp.atleast_1d(values)
            return jnp.broadcast_to(values, (classes, values.shape[-1]))

        model = self.model
        return _Rates(
            non_negative(by_class(model.fertility, model.classes)),
            by_class(model.mortality, model.classes),
            jnp.pad(non_negative(by_class(model.progression, model.classes - 1)), ((0, 1), (0, 0))),
        )


def _exponential(rates: _Rates, duration: Any, classes: ByClass, terms: int) -> ByClass:
    leaving = rates.mortality + rates.progression
    shift = at_least(jnp.take_along_axis(leaving, leaving.argmax(0)[None], axis=0)[0], 0)

    def shifted(classes: ByClass) -> ByClass:
        born = (rates.fertility * classes).sum(0, keepdims=True)
        return (shift - leaving) * classes + jnp.concatenate(
            [born, (rates.progression * classes)[:-1]]
        )

    series, scale = classes, 1.0
    for order in range(terms, 0, -1):
        series = classes + duration / order * shifted(series)
        scale = 1 + duration / order * shift * scale
    # Undoing the shift by its own series, not by exp, leaves an equilibrium exactly in place.
    return series / scale
