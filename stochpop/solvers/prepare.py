"""From what the user gave to a solver: checked, in one precision, with its rates traced."""

from typing import Any, NamedTuple

import jax
import numpy as np

from stochpop.core.checks import POSITIVE, Limit, as_fixed, check_kind
from stochpop.core.grid import Schedule, lay_out
from stochpop.core.naming import declared_limits, label_draws
from stochpop.core.parameters import extremes
from stochpop.core.precision import in_precision
from stochpop.core.programs import trace_rates
from stochpop.core.tracing import is_traced, known, replace
from stochpop.models.age import AgeModel
from stochpop.models.base import check_model
from stochpop.models.stage import StageModel
from stochpop.models.starts import AnyStart, History, Start
from stochpop.noise.base import Sum, terms_of
from stochpop.solvers.age import setup as age_setup
from stochpop.solvers.age.outputs import AgeOutputs
from stochpop.solvers.base import Solver, SolverChoice
from stochpop.solvers.classes import setup as class_setup
from stochpop.solvers.clock import check_clock
from stochpop.solvers.stage import setup as stage_setup


class Problem(NamedTuple):
    solver: Solver | SolverChoice
    schedule: Schedule
    pending: list[Limit]  # on traced values, to be checked when they are computed


def prepare(
    model: Any,
    start: Start | History,
    times: Any,
    dt: Any,
    paths: int,
    dtype: np.dtype,
    outputs: AgeOutputs = AgeOutputs(),  # noqa: B008
) -> Problem:
    """Call inside `precision(dtype)`."""
    check_problem(model, start)
    # Constructors check too, but eqx.tree_at and optimisers go around them.
    pending = _check(declared_limits(model) + declared_limits(start))
    model, start = label_draws(model), label_draws(start)
    dt, delay = as_fixed("dt", dt, POSITIVE), {}
    if isinstance(model, StageModel):
        # The maturation keeps its digits until the steps in it have been counted.
        dt, delay = stage_setup.step_for(model, dt), {"maturation": model.maturation}
    grid, schedule = lay_out(start.time, times, dt, dtype)

    terms = terms_of(model.noise)
    pending += _check([limit for term in terms for limit in term._limits(grid)])
    model = replace(model, noise=Sum(tuple(term._for_run(grid, paths) for term in terms)))
    model = trace_rates(replace(in_precision(model, dtype), **delay), model.quantities, dtype)
    check_clock(model, grid)
    solver: Solver | SolverChoice
    if isinstance(model, StageModel):
        solver, limits = stage_setup.set_up(model, start, grid)
    elif isinstance(model, AgeModel):
        solver, limits = age_setup.set_up(model, start, grid, outputs)
    else:
        solver, limits = class_setup.set_up(model, start, grid)
    # Only now is it plain whether a rate or a density holds traced values in its closure.
    solver = with_gradients(solver, is_traced(solver))
    return Problem(in_precision(solver, dtype), schedule, pending + _check(limits))


def check_problem(model: object, start: object) -> None:
    check_model(model)
    check_kind("start", start, AnyStart, "an sp.Start or an sp.History")


def with_gradients(solver: Solver | SolverChoice, wanted: bool) -> Solver | SolverChoice:
    """Choose between the way of stepping that suits a reverse pass and the one that does not."""
    grid = replace(solver.grid, traced=wanted)
    return jax.tree.map(
        lambda node: replace(node, grid=grid) if isinstance(node, Solver) else node,
        solver,
        is_leaf=lambda node: isinstance(node, Solver),
    )


def _check(limits: list[Limit]) -> list[Limit]:
    """Check the limits whose values are known, and return the others."""
    pending = []
    for limit in limits:
        if (value := known(extremes(limit.value))) is None:
            pending.append(limit._replace(value=extremes(limit.value)))
        else:
            limit.allowed.check(limit.name, value)
    return pending
