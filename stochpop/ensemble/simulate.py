"""The entry point for simulation."""

from typing import Any

import numpy as np

from stochpop.core.checks import as_whole
from stochpop.core.precision import precision
from stochpop.core.tracing import audited
from stochpop.ensemble.chunks import Chunks
from stochpop.ensemble.health import Health
from stochpop.ensemble.mapping import map_paths
from stochpop.ensemble.record import Record
from stochpop.ensemble.run import Run
from stochpop.models.base import Model
from stochpop.models.starts import History, Start
from stochpop.noise.generator import as_key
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
    with precision(dtype, (model, start, seed)) as dtype:
        solver, schedule, pending = prepare(model, start, times, dt, paths, dtype)
        chunks = Chunks.of(paths, chunk_size, solver.footprint, progress)
        readings, health = map_paths(Record(schedule), solver, as_key(seed), chunks)

        def audit(evidence: tuple[Health, list[np.ndarray]]) -> None:
            for limit, value in zip(pending, evidence[1], strict=True):
                limit.allowed.check(limit.name, value)
            evidence[0].report(solver.grid)

        if check:
            readings = audited(readings, audit, (health, [limit.value for limit in pending]))
        # The transposes are views with the paths adjacent, so NumPy sums over them pairwise.
        return Run(
            times=np.array(schedule.times),
            failure_time=health.failure_time(solver.grid),
            **{name: values.T for name, values in readings.items()},
        )
