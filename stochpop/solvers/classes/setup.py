"""Checking a class model against its start, and making its stepper."""

from stochpop.core.checks import Limit, check_length
from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.models.classes import ClassModel
from stochpop.models.starts import History, Start, check_start
from stochpop.solvers.base import Solver
from stochpop.solvers.classes.memory import memory_for
from stochpop.solvers.classes.stepper import ClassSolver


def set_up(model: ClassModel, start: Start | History, grid: Grid) -> tuple[Solver, list[Limit]]:
    usable = {"Start.classes"} | (set() if model.memory is None else {"Start.past_total"})
    check_start(start, model, usable, "classes=[...], and past_total only with a memory")
    assert isinstance(start, Start)
    check_length("classes", start.classes, model.classes, "class of the model")
    for name in ("fertility", "mortality", "progression"):
        shape, wanted = getattr(model, name).shape, model.classes - (name == "progression")
        if shape not in ((), (wanted,)):
            raise InputError(f"{name} returned {shape[0]} values; return one, or {wanted}.")
    memory = None if model.memory is None else memory_for(model.memory, grid)
    return ClassSolver(model, grid, start.classes, start.past_total, memory), []
