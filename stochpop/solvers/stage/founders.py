"""Each kind of start, as the adults and the juvenile cohorts of a stage model."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.core.checks import Limit, Range
from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.models.stage import StageModel
from stochpop.models.starts import History, Start, check_start, totals_of
from stochpop.solvers.profile import CELLS_PER_STEP, Profile, sample_ages
from stochpop.solvers.stepping import non_negative
from stochpop.solvers.tabulation import tabulate


class Founders(eqx.Module):
    """The population at the start."""

    @abc.abstractmethod
    def adults(self, maturation: Array) -> Float[Array, "#paths"]: ...

    @abc.abstractmethod
    def juveniles(
        self, model: StageModel, ages: Float[Array, "ages #paths"]
    ) -> Float[Array, "ages-1 #paths"]:
        """The counts between ages that increase to the maturation time."""


class _Totals(Founders):
    juvenile_count: Array
    adult_count: Array

    def adults(self, maturation: Array) -> Array:
        # With no delay, the juveniles that were given mature at once.
        return self.adult_count + jnp.where(maturation == 0, self.juvenile_count, 0)

    def juveniles(self, model: StageModel, ages: Array) -> Array:
        return self.juvenile_count * jnp.diff(ages, axis=0) / ages[-1]


class _Density(Founders):
    profile: Profile

    def adults(self, maturation: Array) -> Array:
        return self.profile.around(maturation.reshape(1, -1))[1][0]

    def juveniles(self, model: StageModel, ages: Array) -> Array:
        return self.profile.between(ages)


class _Past(Founders):
    history: Any  # a `History` whose times are counted back from the start
    time: float
    cell: float = eqx.field(static=True)
    cells: int = eqx.field(static=True)

    def adults(self, maturation: Array) -> Array:
        return self.history.adults[-1]

    def juveniles(self, model: StageModel, ages: Array) -> Array:
        edges = self.cell * np.arange(self.cells + 1)
        past = sample_ages(edges)
        now = self._counts(past.reshape(-1, 1), ages.dtype)

        def by_cell(values: Array) -> Array:
            return (values + jnp.zeros_like(now["time"])).reshape(self.cells, 2, -1)

        births = by_cell(model.fertility(now) * now["adults"])
        mortality = by_cell(model.juvenile_mortality(now)).mean(1, keepdims=True)
        to_edge = (edges[1:, None] - past)[..., None].astype(ages.dtype)
        hazard = self.cell * mortality.cumsum(0) - to_edge * mortality
        density = non_negative(births) * jnp.exp(-hazard)
        return Profile(edges, density).between(ages)

    def _counts(self, ages: np.ndarray, dtype: Any) -> dict[str, Array]:
        history = self.history
        at, knots = jnp.asarray(-ages, dtype), jnp.asarray(history.times, dtype)
        now = {"time": self.time + at, "adults": jnp.interp(at, knots, history.adults)}
        if history.juveniles is not None:
            now["juveniles"] = jnp.interp(at, knots, history.juveniles)
            now["total"] = now["juveniles"] + now["adults"]
        return now


def found(
    start: Start | History, model: StageModel, grid: Grid, longest: float | None
) -> tuple[Founders, list[Limit]]:
    """The founders, and any limit that the start puts on the maturation time.

    `longest` is an upper bound on the maturation time, where one is known.
    """
    usable = {
        "Start.juveniles",
        "Start.adults",
        "Start.density",
        "History.adults",
        "History.juveniles",
    }
    check_start(start, model, usable, "juveniles and adults, a density, or a history of adults")
    if isinstance(start, Start):
        if start.density is None:
            return _Totals(*totals_of(start)), []
        steps = grid.steps + 2 if longest is None else math.ceil(longest / grid.dt) + 2
        return _Density(tabulate(start.density, grid.dt, steps)), []

    reads = {*model.fertility.reads, *model.juvenile_mortality.reads}
    if longest != 0 and start.juveniles is None and reads & {"juveniles", "total"}:
        raise InputError(
            "the history has no juveniles, but this model's fertility or juvenile mortality "
            "depends on them; add juveniles=[...] to it."
        )
    span = start.time - start.times[0]
    cell = grid.dt / CELLS_PER_STEP
    cells = max(1, math.ceil(min(span, longest or math.inf) / cell))
    remedy = f"the history reaches back only {span:g}, so add earlier counts to it"
    # The slack lets through a maturation that equals the span but for rounding.
    served = Range(remedy, high=span * (1 + 1e-6))
    past = _Past(start._ending_at_zero(), start.time, cell, cells)
    return past, [Limit("maturation", model.maturation, served)]
