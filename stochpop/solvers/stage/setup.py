"""Choosing the stepper for a stage model, and the sizes of its arrays, from the maturation time."""

import functools
import itertools
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from stochpop.core.checks import Limit, Range
from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.core.parameters import PerPath, extremes
from stochpop.core.tracing import audited, is_traced, known, replace
from stochpop.models.stage import StageModel
from stochpop.models.starts import History, Start
from stochpop.solvers.base import Solver, SolverChoice
from stochpop.solvers.stage.founders import Founders, found
from stochpop.solvers.stage.stepper import StageSolver
from stochpop.solvers.stage.undelayed import UndelayedSolver

# Under jit and in a sweep each range of delays is compiled, so the ranges are few and wide.
DELAY_RATIO = 8

# The least and the greatest of the maturation times that are to share one compilation.
shared_delays: ContextVar[tuple[float, ...]] = ContextVar("shared_delays", default=(0, 0))


def step_for(model: StageModel, dt: float) -> float:
    """A step must not be longer than the delay."""
    maturation = known(extremes(model.maturation))
    if maturation is None or maturation.max() == 0:
        return dt
    if maturation.min() == 0:
        raise InputError(
            f"maturation = {model.maturation!r} reaches 0, which would take endless steps; "
            "let it start above 0, best at dt or more."
        )
    return min(dt, float(maturation.min()))


def set_up(
    model: StageModel, start: Start | History, grid: Grid
) -> tuple[Solver | SolverChoice, list[Limit]]:
    bounds, random = known(extremes(model.maturation)), isinstance(model.maturation, PerPath)
    if isinstance(model.maturation, Tracer):
        model = replace(model, maturation=_refuse_gradient_at_zero(model.maturation))
    solver: Solver | SolverChoice
    if bounds is None:
        founders, limits = found(start, model, grid, None)
        least = extremes(model.maturation)
        if random:
            solver = _delayed(model, founders, grid, 1, grid.steps + 1)
        else:
            solver = _for_any_delay(model, founders, grid)
            least = jnp.where(least == 0, grid.dt, least)
        remedy = f"under jit or vmap it must be 0 or at least dt = {grid.dt:g}, so lower dt"
        limits.append(Limit("maturation", least, Range(remedy, grid.dt * (1 - 1e-6))))
    elif bounds.max() == 0:
        founders, limits = found(start, model, grid, 0)
        solver = UndelayedSolver(model, grid, founders)
    else:
        shared = shared_delays.get()
        if shared[0] <= bounds.min() and bounds.max() <= shared[1]:
            bounds = np.array(shared)
        steps = bounds.astype(float) / grid.dt
        shortest, longest = (max(1, int(each * (1 + 1e-15))) for each in (steps.min(), steps.max()))
        founders, limits = found(start, model, grid, (longest + 1) * grid.dt)
        solver = _delayed(model, founders, grid, shortest, longest)
        if shortest <= grid.steps and np.allclose(steps, shortest, rtol=1e-15, atol=0):
            solver = replace(solver, aligned=not is_traced(model.maturation))
    return solver, limits


def _delayed(
    model: StageModel, founders: Founders, grid: Grid, shortest: int, longest: int
) -> Solver:
    beyond = grid.steps + 1
    return StageSolver(model, grid, founders, min(shortest, beyond), min(longest, beyond))


def _for_any_delay(model: StageModel, founders: Founders, grid: Grid) -> SolverChoice:
    bounds = [1, DELAY_RATIO]
    while bounds[-1] <= grid.steps:
        bounds.append(bounds[-1] * DELAY_RATIO)
    solvers: list[Solver] = [UndelayedSolver(model, grid, founders)]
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
