"""Choosing the stepper for a stage model, and the sizes of its arrays, from the maturation time."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stochpop.core.checks import Limit, Range
from stochpop.core.grid import Grid
from stochpop.core.tracing import audited, is_traced, known, replace
from stochpop.models.stage import StageModel
from stochpop.models.starts import History, Start
from stochpop.solvers.base import Solver, SolverChoice
from stochpop.solvers.founders import Founders, found
from stochpop.solvers.stage import StageSolver
from stochpop.solvers.undelayed import UndelayedSolver

# Under jit every range of delays is compiled, so there the ranges are few and wide.
_TRACED_RATIO = 8


def step_for(model: StageModel, dt: float) -> float:
    """A step must not be longer than the delay."""
    maturation = known(model.maturation)
    return min(dt, float(maturation)) if maturation else dt


def set_up(
    model: StageModel, start: Start | History, grid: Grid
) -> tuple[Solver | SolverChoice, list[Limit]]:
    maturation = known(model.maturation)
    if is_traced(model.maturation):
        model = replace(model, maturation=_refuse_gradient_at_zero(model.maturation))
    solver: Solver | SolverChoice
    if maturation is None:
        founders, limits = found(start, model, grid, None)
        solver = _for_any_delay(model, founders, grid)
        remedy = f"under jit or vmap it must be 0 or at least dt = {grid.dt:g}, so lower dt"
        delayed = jnp.where(model.maturation == 0, grid.dt, model.maturation)
        limits.append(Limit("maturation", delayed, Range(remedy, grid.dt * (1 - 1e-6))))
    elif maturation == 0:
        founders, limits = found(start, model, grid, 0)
        solver = UndelayedSolver(model, founders, grid)
    else:
        # Sizes go in powers of two, so that most changes of the maturation reuse the kernel.
        shortest = 2 ** max(0, int(np.log2(maturation / grid.dt * (1 + 1e-6))))
        founders, limits = found(start, model, grid, 2 * shortest * grid.dt)
        solver = _delayed(model, founders, grid, shortest, 2 * shortest - 1)
    return solver, limits


def _delayed(
    model: StageModel, founders: Founders, grid: Grid, shortest: int, longest: int
) -> Solver:
    beyond = grid.steps + 1
    return StageSolver(model, founders, grid, min(shortest, beyond), min(longest, beyond))


def _for_any_delay(model: StageModel, founders: Founders, grid: Grid) -> SolverChoice:
    bounds = [1, _TRACED_RATIO]
    while bounds[-1] <= grid.steps:
        bounds.append(bounds[-1] * _TRACED_RATIO)
    solvers: list[Solver] = [UndelayedSolver(model, founders, grid)]
    for shortest, longest in itertools.pairwise(bounds):
        solvers.append(_delayed(model, founders, grid, shortest, longest))
    thresholds = grid.dt * np.array([0, *bounds[1:-1]])
    return SolverChoice(tuple(solvers), (model.maturation > thresholds).sum())


@jax.custom_jvp
def _refuse_gradient_at_zero(maturation: Array) -> Array:
    return maturation


@_refuse_gradient_at_zero.defjvp
def _audit_gradient(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    remedy = "it has no gradient there, so differentiate above 0, or fix it as a plain 0.0"
    maturation = primals[0]
    slope = audited(
        jnp.ones_like(maturation),
        functools.partial(Range(remedy, 0).check, "maturation"),
        maturation,
    )
    return maturation, slope * tangents[0]
