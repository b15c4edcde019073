"""A model's noise as the solvers use it: drawn for each step, and turned into factors."""

import collections
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stochpop.core.grid import Grid
from stochpop.core.naming import labels
from stochpop.core.programs import reads_sizes
from stochpop.core.tracing import replace
from stochpop.noise.base import Shock, Term
from stochpop.noise.coarsened import Coarsened
from stochpop.noise.generator import MOST_PATHS, Stream


class Factors(NamedTuple):
    """The logarithms of the Doléans–Dade factors of one step, and the factor on its recruits."""

    log_juveniles: Float[Array, "... paths"]
    log_adults: Float[Array, "... paths"]
    recruits: Float[Array, "... paths"] | float

    def added_to(self, logs: dict[str, Array]) -> dict[str, Array]:
        """Carry the logarithms of X, as begun by `Forcing.no_logs`, over this step."""
        step = {"log_noise": self.log_adults, "log_juvenile_noise": self.log_juveniles}
        return {name: log + step[name] for name, log in logs.items()}


class Forcing(NamedTuple):
    terms: tuple[Term, ...]

    def acts_on(self, stage: str) -> bool:
        return any(term.on == stage for term in self.terms)

    @property
    def differs_by_stage(self) -> bool:
        return self.acts_on("juveniles") or self.acts_on("adults")

    @property
    def is_random(self) -> bool:
        return any(term._is_random for term in self.terms)

    @property
    def most_paths(self) -> int:
        return min((term._most_paths for term in self.terms), default=MOST_PATHS)

    def inexact_rate(self, now: Mapping[str, Array], feedback: bool) -> ArrayLike:
        """The strength of the terms that a step only approximates, as a rate of like harm.

        Noise on everybody in a linear model is exact, unless it follows the population itself.
        """
        inexact = (it for it in self.terms if feedback or it.on != "all" or reads_sizes(it))
        return sum(term._variance(now) for term in inexact) / 4

    def coarsened(self, grid: Grid, parts: int) -> tuple[Term, ...]:
        """The terms, with the very draws of a run whose steps are cut into so many parts."""
        fine = replace(grid, dt=grid.dt / parts, steps=grid.steps * parts)
        return tuple(
            replace(Coarsened(term, fine, parts), on=term.on) if term._is_random else term
            for term in self.terms
        )

    def no_logs(self, zeros: Array) -> dict[str, Array]:
        """The logarithm of X at the start, and that of the juveniles' X if it is another."""
        names = ("log_noise", "log_juvenile_noise")
        return dict.fromkeys(names if self.differs_by_stage else names[:1], zeros)

    def named(self) -> Iterator[tuple[str, Term]]:
        """Terms by kind, not position, so that adding a term leaves the others' draws alone."""
        return zip(labels(self.terms), self.terms, strict=True)

    def shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], list[Shock]]:
        drawn = [
            term._shocks(stream.child(name), grid, first, steps) for name, term in self.named()
        ]
        return lambda step: [look_up(step) for look_up in drawn]

    def shocks_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> list[Shock]:
        return [
            term._shock_until(stream.child(name), grid, step, fraction)
            for name, term in self.named()
        ]

    def factors(self, shocks: list[Shock], now: Mapping[str, Array], duration: Any) -> Factors:
        logs: dict[str, list[Array]] = collections.defaultdict(list)
        for term, shock in zip(self.terms, shocks, strict=True):
            logs[term.on].append(term._log_factor(shock, now, duration))
        shared = sum(logs["all"], jnp.zeros((), now["time"].dtype))
        recruits = jnp.exp(sum(logs["recruits"])) if logs["recruits"] else 1.0
        return Factors(sum(logs["juveniles"], shared), sum(logs["adults"], shared), recruits)
