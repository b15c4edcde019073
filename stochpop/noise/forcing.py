"""A model's noise as the solvers use it: drawn for each step, and turned into factors."""

import collections
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from stochpop.core.grid import Grid
from stochpop.core.naming import labels
from stochpop.noise.base import Shock, Term
from stochpop.noise.brownian import Brownian
from stochpop.noise.generator import Stream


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

    def turnover(self, now: Mapping[str, Array]) -> Any:
        """The rate at which noise pulls the stages apart, which a step only approximates.

        It is scaled so that it does about the harm of a mortality of the same size.
        """
        staged = (term for term in self.terms if isinstance(term, Brownian) and term.on != "all")
        return sum(term.sigma(now) ** 2 for term in staged) / 4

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
