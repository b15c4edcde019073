"""Choosing the stepper for an age model, and turning each kind of start into its cohorts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stochpop.core.checks import Limit, Range
from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.models.age import AgeModel
from stochpop.models.starts import History, Start, check_start
from stochpop.solvers.age import renewal
from stochpop.solvers.age.outputs import AgeOutputs
from stochpop.solvers.age.stepper import AgeSolver
from stochpop.solvers.profile import Profile
from stochpop.solvers.stepping import at_least
from stochpop.solvers.tabulation import tabulate

_MOST_CELLS = 10**6


class _Density(eqx.Module):
    profile: Profile | None
    newborns: Any

    def __call__(self, solver: AgeSolver) -> tuple[Array, Array]:
        edges = solver.layout.edges[:-1, None]
        if self.profile is None:
            return jnp.zeros_like(edges), self.newborns
        oldest = self.profile.around(edges[-1:])[1]
        return jnp.concatenate([self.profile.between(edges), oldest]), self.newborns


class _Totals(eqx.Module):
    juveniles: Array
    adults: Array

    def __call__(self, solver: AgeSolver) -> tuple[Any, Any]:
        layout, model = solver.layout, solver.model
        widths = jnp.diff(jnp.minimum(layout.edges, model.max_age))[:, None]
        young = solver.grid.dt * layout.stages["juveniles"]
        old = at_least(widths - young, 0)
        if_none = jnp.zeros_like(widths)  # juveniles are then newborn, and adults are the oldest
        young = jnp.where(young.sum(0) > 0, young, if_none.at[0].set(1))
        old = jnp.where(old.sum(0) > 0, old, if_none.at[-1].set(1))
        return self.juveniles * young / young.sum(0) + self.adults * old / old.sum(0), 0.0


class _Births(eqx.Module):
    history: Any

    def __call__(self, solver: AgeSolver) -> tuple[Any, Any]:
        """Run the scheme's ageing over the past, with the births given."""
        history, layout, dt = self.history, solver.layout, solver.grid.dt
        before = np.array(history.times) - history.time
        edges = -dt * np.arange(np.ceil(-before[0] / dt - 1e-9), -1, -1)
        # The exact integral of the births over each step, from their own corners.
        points = np.union1d(np.maximum(edges, before[0]), before)
        owners = np.searchsorted(edges, (points[1:] + points[:-1]) / 2).clip(1) - 1
        dtype = solver.grid.dtype
        rates = jnp.interp(points.astype(dtype), before.astype(dtype), history.births)
        areas = np.diff(points).astype(dtype) * (rates[1:] + rates[:-1]) / 2
        born = jnp.zeros(len(edges) - 1, dtype).at[owners].add(areas)

        def hazards(time: Array) -> Array:
            return dt * layout.mortality.average(solver.model.mortality, {"time": time})

        def age(cohorts: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            hazard = hazards(inputs[0])
            moved = cohorts * jnp.exp(-(hazard + jnp.concatenate([hazard[1:], hazard[-1:]])) / 2)
            newborn = inputs[1] * jnp.exp(-hazard[:1] / 2)
            return jnp.concatenate([newborn, moved[:-1]]).at[-1].add(moved[-1]), None

        middles = (history.time + edges[1:] - dt / 2).astype(dtype)
        nobody = jnp.zeros_like(hazards(solver.grid.time(0)))
        return jax.lax.scan(age, nobody, (middles, born))[0], 0.0


def set_up(
    model: AgeModel, start: Start | History, grid: Grid, outputs: AgeOutputs
) -> tuple[AgeSolver, list[Limit]]:
    if model.max_age / grid.dt > _MOST_CELLS:
        raise InputError(
            f"max_age = {model.max_age:g} in steps of {grid.dt:g} needs more than "
            f"{_MOST_CELLS:,} age cells; raise dt or lower max_age."
        )
    usable, example = {"Start.density", "Start.newborns", "History.births"}, ""
    limits = []
    if model.maturation is not None:
        usable, example = usable | {"Start.juveniles", "Start.adults"}, "juveniles and adults, "
        remedy = f"keep it at or below max_age = {model.max_age:g}, or raise that"
        limits.append(
            Limit("maturation", model.maturation, Range(remedy, high=model.max_age * (1 + 1e-7)))
        )
        if model.noise is not None and any(term.on == "recruits" for term in model.noise.terms):
            remedy = f"gamma recruitment needs at least dt = {grid.dt:g}, so lower dt"
            limits.append(
                Limit("maturation", model.maturation, Range(remedy, grid.dt * (1 - 1e-6)))
            )
    check_start(start, model, usable, f"{example}a density, newborns, or a history of births")

    founders: Any
    if isinstance(start, History):
        _check_history(start, model)
        founders = _Births(start)
    elif start.density is None and start.newborns is None:
        founders = _Totals(*start.totals)
    else:
        steps = int(model.max_age / grid.dt) + 3
        profile = None if start.density is None else tabulate(start.density, grid.dt, steps)
        founders = _Density(profile, 0.0 if start.newborns is None else start.newborns)
    solver = renewal.RenewalSolver if renewal.suits(model) else AgeSolver
    return solver(model, grid, founders, outputs), limits


def _check_history(history: History, model: AgeModel) -> None:
    if len(history.times) < 2:
        raise InputError(
            f"times = {list(history.times)} is no history of births; give at least two."
        )
    if read := set(model.mortality.reads) - {"age", "time"}:
        raise InputError(
            f"mortality depends on now.{min(read)}, which a history of births does not give; "
            "start from a density."
        )
