"""Warnings about time that are given before a run: its origin, its rounding, and short seasons."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochpop.core.errors import warn
from stochpop.core.grid import Grid, Schedule
from stochpop.core.parameters import PerPath, extremes
from stochpop.core.programs import Program
from stochpop.core.tracing import is_compiling, is_traced
from stochpop.models.age import AgeModel
from stochpop.models.base import Model, NoDelay
from stochpop.models.stage import StageModel

_CALENDAR = (1800, 2300)
_SAMPLES, _AGES, _MOST_STEPS = 16, 8, 2**14
_LARGEST_SHARE, _LARGEST_HAZARD = 0.02, 0.05  # of a rate's integral, and within one step


def check_clock(model: Model, start: Any, grid: Grid, schedule: Schedule) -> None:
    """The model's rates must have been traced."""
    first, last = schedule.times[0], schedule.times[-1]
    if grid.start == 0 and _CALENDAR[0] <= first < last <= _CALENDAR[1]:
        warn(
            f"the times begin at {first:g}, but the start is at time 0, so all the time between "
            f"is run first; if they are calendar years, give the start time={first:g}, and if "
            "not, add 0 to them."
        )
    if not any(map(_reads_time, jax.tree.leaves(model, lambda node: isinstance(node, Program)))):
        return
    tick = np.spacing(grid.dtype.type(max(abs(grid.start), abs(grid.end))))
    if tick > grid.dt / 16:
        warn(
            f"{grid.dtype} rounds now.time to {tick:.2g} in this run, which is coarse beside "
            f"dt = {grid.dt:g}; count time from nearer the start, or use dtype='float64'."
        )
    elif grid.end - grid.start > grid.dt and not (is_traced((model, start)) or is_compiling()):
        for name, rate in vars(model).items():
            if _reads_time(rate):
                _check_seasons(name, rate, model, _size(start), grid)


def _check_seasons(name: str, rate: Program, model: Model, size: float, grid: Grid) -> None:
    """Compare the rate where the steps see it with its mean over each step.

    Halving dt does not show a season that falls between those moments at both steps.
    """
    rate = jax.tree.map(
        lambda node: extremes(node)[1].astype(grid.dtype) if isinstance(node, PerPath) else node,
        rate,
        is_leaf=lambda node: isinstance(node, PerPath),
    )
    steps = np.arange(min(int((grid.end - grid.start) / grid.dt), _MOST_STEPS))[:, None, None]
    ages = getattr(model, "max_age", 0) * (np.arange(_AGES, dtype=grid.dtype) + 0.5) / _AGES
    now = dict.fromkeys(model.quantities, jnp.asarray(size, grid.dtype)) | {
        "age": jnp.asarray(ages)
    }
    delayed = isinstance(model, StageModel) and not isinstance(model.maturation, NoDelay)
    at_ends = name == "fertility" and (delayed or isinstance(model, AgeModel))
    moments = np.r_[(0, 1) if at_ends else (0.5, 0.5), (np.arange(_SAMPLES) + 0.5) / _SAMPLES]
    values = np.asarray(rate(now | {"time": grid.time(steps, moments[:, None].astype(grid.dtype))}))
    with np.errstate(all="ignore"):  # a rate that is not finite is reported by the run
        errors = values[:, :2].mean(1, dtype=float) - values[:, 2:].mean(1, dtype=float)
        share = abs(errors.sum(0)).sum() / abs(values[:, 2:]).mean(1, dtype=float).sum()
    hazard = abs(errors).max() * grid.dt if name.endswith("mortality") else 0
    if share > _LARGEST_SHARE or hazard > _LARGEST_HAZARD:
        harm = (
            f"{share:.0%} over the run" if share > _LARGEST_SHARE else f"{hazard:.2g} in one step"
        )
        warn(
            f"{name} changes too quickly in time for dt = {grid.dt:g}, which misses its integral "
            f"by about {harm}; lower dt, best so that the moments of change are multiples of it."
        )


def _reads_time(rate: Any) -> bool:
    return isinstance(rate, Program) and "time" in rate.reads


def _size(start: Any) -> float:
    """Roughly, for rates that depend on the population too."""
    counts = (getattr(start, name, None) for name in ("adults", "classes", "newborns"))
    return max([1.0, *(float(np.max(extremes(each))) for each in counts if each is not None)])
