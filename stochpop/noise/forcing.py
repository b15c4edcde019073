"""A model's noise as the solvers use it: drawn for each step, and turned into factors."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from stochpop.core.grid import Grid
from stochpop.core.names import Names, listed
from stochpop.core.naming import labels
from stochpop.core.programs import read_by
from stochpop.core.tracing import replace
from stochpop.core.types import Real
from stochpop.noise.base import Shock, Term
from stochpop.noise.coarsened import Coarsened
from stochpop.noise.generator import MOST_PATHS, Stream
from stochpop.noise.poisson import Poisson

Records = dict[str, Float[Array, "... paths"]]  # running totals, which are read out as they are


class Factors(NamedTuple):
    """The logarithms of each term's Doléans–Dade factor over a step, and where it acts."""

    logs: list[tuple[Names, Float[Array, "... paths"]]]
    zero: Array
    recorded: Mapping[str, str]

    def log(self, stage: str = "all") -> Array:
        """Of the factor on a stage; by default, of the part that all stages share."""
        shared = sum((log for on, log in self.logs if on == "all"), self.zero)
        return sum((log for on, log in self.logs if on != "all" and stage in listed(on)), shared)

    @property
    def recruits(self) -> Array | float:
        logs = [log for on, log in self.logs if on == "recruits"]
        return jnp.exp(sum(logs)) if logs else 1.0

    def added_to(self, records: Records) -> Records:
        """Carry the logarithms of X over this step."""
        return records | {name: records[name] + self.log(it) for name, it in self.recorded.items()}


# The factors of some stretch of time, given what the rates see as it begins.
Exposure = Callable[[Mapping[str, Array]], Factors]


class Forcing(NamedTuple):
    terms: tuple[Term, ...]
    stages: tuple[str, ...] = ()

    @property
    def acts_on_recruits(self) -> bool:
        return any(term.on == "recruits" for term in self.terms)

    @property
    def differs_by_stage(self) -> bool:
        return any(term.on not in ("all", "recruits") for term in self.terms)

    @property
    def is_random(self) -> bool:
        return any(term._is_random for term in self.terms)

    @property
    def most_paths(self) -> int:
        return min((term._most_paths for term in self.terms), default=MOST_PATHS)

    @property
    def recorded(self) -> dict[str, str]:
        """The names under which a run has the logarithm of a stage's X, with those stages."""
        *others, last = self.stages or ("all",)
        apart = self.differs_by_stage and "juveniles" in others
        return {"log_noise": last} | ({"log_juvenile_noise": "juveniles"} if apart else {})

    def inexact_rate(self, now: Mapping[str, Array], feedback: bool) -> ArrayLike:
        """The strength of the terms that a step only approximates, as a rate of like harm.

        Noise on everybody in a linear model is exact, unless it follows the population itself.
        """
        inexact = (it for it in self.terms if feedback or it.on != "all" or read_by(it) - {"time"})
        return sum(term._variance(now) for term in inexact) / 4

    def coarsened(self, grid: Grid) -> tuple[Term, ...]:
        """The terms, with the very draws of a run whose steps are cut into `grid.draws` parts."""
        parts = grid.draws
        fine = replace(grid, dt=grid.dt / parts, steps=grid.steps * parts, draws=1)
        return tuple(
            replace(Coarsened(term, fine, parts), on=term.on) if term._is_random else term
            for term in self.terms
        )

    def named(self) -> Iterator[tuple[str, Term]]:
        """Terms by kind, not position, so that adding a term leaves the others' draws alone."""
        return zip(labels(self.terms), self.terms, strict=True)

    def shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], list[Shock]]:
        first += grid.skipped
        drawn = [
            term._shocks(stream.child(name), grid, first, steps) for name, term in self.named()
        ]
        return lambda step: [look_up(step + grid.skipped) for look_up in drawn]

    def shocks_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> list[Shock]:
        return [
            term._shock_until(stream.child(name), grid, step + grid.skipped, fraction)
            for name, term in self.named()
        ]

    def jumps(self, stream: Stream, grid: Grid, step: Array) -> dict[str, tuple[Poisson, Shock]]:
        """Each Poisson term, with the very draws that a solver uses in these steps."""
        return {
            name: (term, term._shock_until(stream.child(name), grid, step + grid.skipped, None))  # type: ignore[arg-type]
            for name, term in self.named()
            if isinstance(term, Poisson)
        }

    def factors(self, shocks: list[Shock], now: Mapping[str, Array], duration: Real) -> Factors:
        pairs = zip(self.terms, shocks, strict=True)
        logs = [(term.on, term._log_factor(shock, now, duration)) for term, shock in pairs]
        return Factors(logs, jnp.zeros((), now["time"].dtype), self.recorded)

    def exposure(self, shocks: list[Shock], duration: Real) -> Exposure:
        return lambda now: self.factors(shocks, now, duration)

    def exposure_between(
        self, shocks: tuple[list[Shock], list[Shock]], times: tuple[Array, Array]
    ) -> Exposure:
        """From the shocks until two times within a step, counted from its node."""

        def factors(now: Mapping[str, Array]) -> Factors:
            earlier, later = (
                self.factors(*each) for each in zip(shocks, (now, now), times, strict=True)
            )
            pairs = zip(later.logs, earlier.logs, strict=True)
            # The factor on recruits is one for the whole step, and does not build up.
            logs = [(on, log if on == "recruits" else log - less) for (on, log), (_, less) in pairs]
            return later._replace(logs=logs)

        return factors


def each_array(shocks: PyTree, change: Callable[[Array], PyTree], streams: PyTree = ...) -> PyTree:
    """For shocks that were drawn for several times at once. Their streams serve all alike."""
    return jax.tree.map(
        lambda it: change(it) if not isinstance(it, Stream) else it if streams is ... else streams,
        shocks,
        is_leaf=lambda node: isinstance(node, Stream),
    )
