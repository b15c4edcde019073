"""What all noise shares: terms add, and each multiplies the population by a factor a step."""

import abc
import collections
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stochpop.core.checks import Limit, check_kind
from stochpop.core.errors import check_choice
from stochpop.core.grid import Grid
from stochpop.core.naming import labels
from stochpop.core.parameters import Checked
from stochpop.noise.generator import Stream

STAGES = ("all", "juveniles", "adults")

# What a term drew for one step, before the state of the population scales it.
Shock = Any


class Factors(NamedTuple):
    """The logarithms of the Doléans–Dade factors of one step, and the factor on its recruits."""

    log_juveniles: Float[Array, "... paths"]
    log_adults: Float[Array, "... paths"]
    recruits: Float[Array, "... paths"] | float

    def added_to(self, logs: dict[str, Array]) -> dict[str, Array]:
        """Carry the logarithms of X, as begun by `Sum.no_logs`, over this step."""
        step = {"log_noise": self.log_adults, "log_juvenile_noise": self.log_juveniles}
        return {name: log + step[name] for name, log in logs.items()}


def _checked_stage(stage: str) -> str:
    check_choice("on", stage, STAGES)
    return stage


class Noise(Checked):
    """A noise term or a sum of terms. Terms are independent and add with `+`."""

    @property
    @abc.abstractmethod
    def terms(self) -> tuple["Term", ...]:
        """The terms that were added up, in order."""

    def __add__(self, other: "Noise") -> "Sum":
        check_noise(other, "the term added to noise")
        return Sum(self.terms + terms_of(other))

    def __radd__(self, other: Any) -> "Noise":
        return self if other is None or other == 0 else NotImplemented


class Term(Noise):
    """One source of noise."""

    # Names the term's random stream, so changing it changes every seeded result.
    kind: ClassVar[str]
    on: str = eqx.field(static=True, default="all", kw_only=True, converter=_checked_stage)

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    def for_run(self, grid: Grid, paths: int) -> "Term":
        """The term as the solver uses it, after checking that it suits the run."""
        return self

    def limits(self, grid: Grid) -> list[Limit]:
        """Ranges that depend on the run."""
        return []

    @abc.abstractmethod
    def shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], Shock]:
        """Draw for a block of steps, and return the way to look up one step."""

    @abc.abstractmethod
    def shock_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> Shock:
        """The part of a step's shock that falls in its first `fraction`."""

    @abc.abstractmethod
    def log_factor(self, shock: Shock, now: Mapping[str, Array], duration: Any) -> Array:
        """The logarithm of the factor, given the population `now`, before the shock."""


class Sum(Noise):
    """Independent terms acting together. Made by `+`."""

    parts: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def acts_on(self, stage: str) -> bool:
        return any(term.on == stage for term in self.parts)

    @property
    def differs_by_stage(self) -> bool:
        return self.acts_on("juveniles") or self.acts_on("adults")

    def no_logs(self, zeros: Array) -> dict[str, Array]:
        """The logarithm of X at the start, and that of the juveniles' X if it is another."""
        names = ("log_noise", "log_juvenile_noise")
        return dict.fromkeys(names if self.differs_by_stage else names[:1], zeros)

    def named(self) -> Iterator[tuple[str, Term]]:
        """Terms by kind, not position, so that adding a term leaves the others' draws alone."""
        return zip(labels(self.parts), self.parts, strict=True)

    def shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], list[Shock]]:
        drawn = [term.shocks(stream.child(name), grid, first, steps) for name, term in self.named()]
        return lambda step: [look_up(step) for look_up in drawn]

    def shocks_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> list[Shock]:
        return [
            term.shock_until(stream.child(name), grid, step, fraction)
            for name, term in self.named()
        ]

    def factors(self, shocks: list[Shock], now: Mapping[str, Array], duration: Any) -> Factors:
        logs: dict[str, list[Array]] = collections.defaultdict(list)
        for term, shock in zip(self.parts, shocks, strict=True):
            logs[term.on].append(term.log_factor(shock, now, duration))
        shared = sum(logs["all"], jnp.zeros((), now["time"].dtype))
        recruits = jnp.exp(sum(logs["recruits"])) if logs["recruits"] else 1.0
        return Factors(sum(logs["juveniles"], shared), sum(logs["adults"], shared), recruits)


def terms_of(noise: Noise | None) -> tuple[Term, ...]:
    return () if noise is None else noise.terms


def check_noise(noise: Any, name: str = "noise") -> None:
    check_kind(name, noise, (Noise, type(None)), "noise such as sp.Brownian(sigma=0.2), or None")
