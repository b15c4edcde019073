"""What `simulate` and `summarise` are asked, checked and made ready to run."""

import dataclasses
from typing import Any

import numpy as np

from stochpop.core.checks import Limit, as_whole, check_limits
from stochpop.core.tracing import audited, is_traced
from stochpop.ensemble.accuracy.check import StepCheck, chosen_step
from stochpop.ensemble.doubts import warn_of_doubts
from stochpop.ensemble.health import Health
from stochpop.ensemble.parallel.chunks import Chunks
from stochpop.ensemble.parallel.memory import check_memory
from stochpop.ensemble.parallel.workers import on_cpu, workers
from stochpop.ensemble.quantities import Variables, labels_of
from stochpop.ensemble.record import Record
from stochpop.ensemble.run import Run
from stochpop.noise.generator import MOST_PATHS
from stochpop.solvers.age.outputs import AgeOutputs
from stochpop.solvers.base import Readings, Solver, SolverChoice
from stochpop.solvers.clock import check_origin
from stochpop.solvers.prepare import prepare

Results = tuple[Readings, Health]


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    kernel: Record
    solver: Solver | SolverChoice
    chunks: Chunks
    labels: Variables
    pending: list[Limit]
    step_check: StepCheck

    @staticmethod
    def of(
        model: Any,
        start: Any,
        times: Any,
        paths: Any,
        dt: Any,
        dtype: np.dtype,
        ages: Any = None,
        age_groups: Any = None,
        chunk_size: Any = None,
        **_: Any,
    ) -> "Simulation":
        """Call inside `precision(dtype)`."""
        paths = as_whole("paths", paths, 1, MOST_PATHS)
        if chunk_size is not None:
            chunk_size = as_whole("chunk_size", chunk_size, 1, MOST_PATHS)
        outputs = AgeOutputs.of(model, ages, age_groups)
        dt = chosen_step(dt, model, start, times, dtype)
        solver, schedule, pending = prepare(model, start, times, dt, paths, dtype, outputs)
        check_origin(start.time, schedule.times)
        classes, groups = getattr(model, "classes", 0), [name for name, *_ in outputs.groups]
        # Time is not recorded, but births and the noise are.
        per_time = len(model.quantities) + 1 + len(outputs.ages) + len(groups) + classes
        per_time += 2 * (getattr(model, "migration", None) is not None)
        chunks = Chunks.of(paths, chunk_size, solver.footprint, len(schedule.times) * per_time)
        if chunk_size is not None and on_cpu():
            size = min(chunks.size * workers(), paths) * (chunks.results + 4 * chunks.footprint)
            check_memory(size * dtype.itemsize, f"chunk_size = {chunk_size:,}", "lower it")
        labels = labels_of(schedule.times, outputs.ages, groups, classes)
        check = StepCheck(model, start, solver, schedule.times[-1], outputs=schedule.times)
        return Simulation(Record(schedule), solver, chunks, labels, pending, check)

    @property
    def size(self) -> int:
        """The bytes that all paths take."""
        each = self.chunks.results + len(Health._fields)
        return self.chunks.paths * each * self.solver.grid.dtype.itemsize

    @property
    def request(self) -> str:
        return f"{self.chunks.paths:,} paths at {len(self.kernel.schedule.times):,} times"

    def as_run(self, results: Results, check: bool = True) -> Run:
        (readings, health), grid = results, self.solver.grid

        step_check = self.step_check.once_traced() if is_traced(results) else self.step_check

        def audit(evidence: tuple[Health, list[np.ndarray]]) -> None:
            check_limits(self.pending, evidence[1])
            warn_of_doubts(evidence[0].tally(grid), step_check)

        if check:
            readings = audited(readings, audit, (health, [limit.value for limit in self.pending]))
        # These are views with the paths adjacent, so NumPy sums over them pairwise.
        arrays = {name: it.transpose(-1, *range(it.ndim - 1)) for name, it in readings.items()}
        return Run._of(arrays | {"failure_time": health.failure_time(grid)}, self.labels, grid.dt)
