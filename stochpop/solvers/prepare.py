"""From what the user gave to a solver: checked, in one precision, with its rates traced."""

from typing import Any, NamedTuple

import numpy as np

from stochpop.core.checks import POSITIVE, Limit, as_fixed, check_kind
from stochpop.core.grid import Schedule, lay_out
from stochpop.core.parameters import declared_limits
from stochpop.core.precision import in_precision
from stochpop.core.programs import trace_rates
from stochpop.core.tracing import known, replace
from stochpop.models.base import Model
from stochpop.models.starts import History, Start
from stochpop.noise.base import Sum
from stochpop.solvers import stage_setup
from stochpop.solvers.base import Solver, SolverChoice


class Problem(NamedTuple):
    solver: Solver | SolverChoice
    schedule: Schedule
    pending: list[Limit]  # on traced values, to be checked when they are computed


def prepare(
    model: Model, start: Start | History, times: Any, dt: Any, paths: int, dtype: np.dtype
) -> Problem:
    """Call inside `precision(dtype)`."""
    check_kind("model", model, Model, "a model such as sp.nicholson(...)")
    check_kind("start", start, (Start, History), "an sp.Start or an sp.History")
    # Constructors check too, but eqx.tree_at and optimisers go around them.
    pending = _check(list(declared_limits((model, start))))
    dt = stage_setup.step_for(model, as_fixed("dt", dt, POSITIVE))
    grid, schedule = lay_out(start.time, times, dt, dtype)

    terms = () if model.noise is None else model.noise.terms
    pending += _check([limit for term in terms for limit in term.limits(grid)])
    model = replace(model, noise=Sum(tuple(term.for_run(grid, paths) for term in terms)))
    model = trace_rates(in_precision(model, dtype), model.quantities, dtype)
    solver, limits = stage_setup.set_up(model, start, grid)
    return Problem(in_precision(solver, dtype), schedule, pending + _check(limits))


def _check(limits: list[Limit]) -> list[Limit]:
    """Check the limits whose values are known, and return the others."""
    pending = []
    for limit in limits:
        if (value := known(limit.value)) is None:
            pending.append(limit)
        else:
            limit.allowed.check(limit.name, value)
    return pending
