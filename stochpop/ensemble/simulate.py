"""The entry point for simulation."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from stochpop.core.checks import as_whole
from stochpop.core.precision import precision
from stochpop.core.tracing import arrays_for, audited
from stochpop.ensemble.chunks import Chunks
from stochpop.ensemble.health import Health
from stochpop.ensemble.mapping import map_paths
from stochpop.ensemble.record import Record
from stochpop.ensemble.run import Run
from stochpop.models.base import Model
from stochpop.models.starts import History, Start
from stochpop.noise.generator import as_key
from stochpop.solvers.age_outputs import AgeOutputs
from stochpop.solvers.prepare import prepare

MOST_PATHS = 2**32 - 1  # a path's number is one word of the generator's counter


def simulate(
    model: Model,
    start: Start | History,
    times: Any,
    *,
    paths: int = 1,
    seed: Any = 0,
    dt: float = 0.25,
    ages: Any = None,
    age_groups: Mapping[str, tuple[float, float]] | None = None,
    dtype: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
    check: bool = True,
) -> Run:
    """Simulate paths of a model. Works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: What to simulate.
        start: The population at the start.
        times: Increasing output times, none before the start. They need not lie on steps, and
            they do not change the paths.
        paths: How many paths. Path i depends only on the seed and on i.
        seed: A whole number.
        dt: An upper bound on the step, in the model's unit of time.
        ages: For an `AgeModel`, increasing ages at which to record `density`.
        age_groups: For an `AgeModel`, names with the lowest and the highest age of groups to
            count in `groups`. The highest may be `math.inf`.
        dtype: "float32" or "float64". By default JAX's, which is normally float32.
        chunk_size: How many paths are stepped together. It affects only speed and memory.
        progress: Whether to show a progress bar on standard error.
        check: If False, failed paths keep their NaN or infinity and are listed in
            `failure_time`, nothing warns, and traced parameters are not checked.

    Raises:
        InputError: For an argument or a parameter that is not valid.
        SimulationError: If a path overflows or stops being a number.
    """
    paths = as_whole("paths", paths, 1, MOST_PATHS)
    if chunk_size is not None:
        chunk_size = as_whole("chunk_size", chunk_size, 1, MOST_PATHS)
    outputs = AgeOutputs.of(model, ages, age_groups)
    with precision(dtype, (model, start, seed)) as dtype:
        solver, schedule, pending = prepare(model, start, times, dt, paths, dtype, outputs)
        chunks = Chunks.of(paths, chunk_size, solver.footprint, progress)
        per_time = 5 + len(outputs.ages) + len(outputs.groups) + getattr(model, "classes", 0)
        chunks = dataclasses.replace(chunks, results=len(schedule.times) * per_time)
        readings, health = map_paths(Record(schedule), solver, as_key(seed), chunks)

        def audit(evidence: tuple[Health, list[np.ndarray]]) -> None:
            for limit, value in zip(pending, evidence[1], strict=True):
                limit.allowed.check(limit.name, value)
            evidence[0].report(solver.grid)

        if check:
            readings = audited(readings, audit, (health, [limit.value for limit in pending]))
        # These are views with the paths adjacent, so NumPy sums over them pairwise.
        fields = {name: arrays_for(rows).moveaxis(rows, -1, 0) for name, rows in readings.items()}
        if outputs.groups:
            names = [name for name, *_ in outputs.groups]
            fields["groups"] = {name: fields["groups"][..., i] for i, name in enumerate(names)}
        return Run(
            times=np.array(schedule.times),
            failure_time=health.failure_time(solver.grid),
            ages=np.array(outputs.ages) if outputs.ages else None,
            **fields,
        )
