"""One question about extinction, and the two ways of running it."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from stochpop.analysis.groups import by_path, map_groups
from stochpop.analysis.splitting import FEWEST_DRAWS, Split
from stochpop.analysis.watch import Fate, Watch
from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.core.parameters import extremes
from stochpop.core.precision import precision
from stochpop.ensemble.chunks import Chunks
from stochpop.ensemble.health import Health
from stochpop.ensemble.mapping import map_paths
from stochpop.models.stage import StageModel
from stochpop.noise.generator import as_key
from stochpop.noise.path import NoisePath
from stochpop.solvers.prepare import Problem, prepare

_FEWEST_REPLICATES = 20
_LARGEST_REPLICATE = 4096
_PILOTS = 2
_FORESIGHT_WITHOUT_DELAY = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `extinction`, checked."""

    model: Any
    start: Any
    times: Float[np.ndarray, " times"]
    threshold: float
    of: str
    method: str
    paths: int
    seed: Any
    dt: float
    dtype: np.dtype
    progress: bool

    def fates(self, check: bool = True) -> Fate:
        """By direct simulation, with the first touches as times since the start."""
        with precision(self.dtype):
            solver, watch = self._set_up(self.dt)
            chunks = Chunks.of(self.paths, None, solver.footprint, self.progress)
            inputs = (solver, self.dtype.type(self.threshold))
            fate, health = map_paths(watch, inputs, as_key(self.seed), chunks)
        _report(health, solver.grid, check)
        touched = np.minimum(fate.touched.astype(float) * solver.grid.dt, self.duration)
        return fate._replace(touched=np.where(fate.lowest <= 0, touched, np.inf))

    def replicates(self, elapsed: np.ndarray) -> Float[np.ndarray, "times replicates"]:
        """By splitting: independent estimates of the risk by these times since the start."""
        for term in () if self.model.noise is None else self.model.noise.terms:
            if isinstance(term, NoisePath) and term.values.ndim == 2:
                raise InputError(
                    "method = 'rare' cannot split paths whose noise is given row by row; "
                    "use method='direct'."
                )
        size = min(math.ceil(self.paths / _FEWEST_REPLICATES), _LARGEST_REPLICATE)
        with precision(self.dtype):
            solver, watch = self._set_up(self.dt)
            if 0 < solver.grid.steps < FEWEST_DRAWS:
                solver, watch = self._set_up(solver.grid.dt / -(-FEWEST_DRAWS // solver.grid.steps))
            grid = solver.grid
            # Nothing is touched after the end, so the last edge need not be exact.
            edges = np.where(elapsed < self.duration, elapsed / grid.dt, grid.steps + 1)
            inputs = (solver, self.dtype.type(self.threshold), edges.astype(self.dtype))
            kernel, count = Split(watch, self._foresight(grid)), math.ceil(self.paths / size)

            def run(seed: Any, count: int, rough: float, progress: bool) -> np.ndarray:
                given = (*inputs, self.dtype.type(rough))
                lost, health = map_groups(kernel, given, as_key(seed), count, size, progress)
                _report(by_path(health), grid, False)
                return lost.astype(float).cumsum(0)

            # A pilot tells how deep the paths need to reach.
            rough = run(self.pilot_seed, _PILOTS, 0.0, False)[-1].mean()
            return run(self.seed, count, rough, self.progress)

    def final_risks(self) -> Float[np.ndarray, " samples"]:
        """Independent unbiased estimates of the risk by the last time: paths, or replicates."""
        if self.method == "rare":
            return self.replicates(np.array([self.duration]))[0]
        return np.isfinite(self.fates(check=False).touched).astype(float)

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.start.time)

    @property
    def pilot_seed(self) -> int:
        """What is chosen on other random numbers biases nothing."""
        high, low = map(int, as_key(self.seed))
        return ((high + 0x5BD1E995) % 2**31 << 32) + low

    def _set_up(self, dt: float) -> tuple[Any, Watch]:
        problem: Problem = prepare(self.model, self.start, self.times, dt, self.paths, self.dtype)
        return problem.solver, Watch(self.of, problem.schedule.fractions[-1])

    def _foresight(self, grid: Grid) -> int:
        """The delay in steps, which is how long the structure can hide a population's fate."""
        maturation = getattr(self.model, "maturation", None)
        delay = 0.0 if maturation is None else float(np.max(extremes(maturation)))
        if delay == 0 and isinstance(self.model, StageModel):
            return 0
        return min(round(delay / grid.dt) or _FORESIGHT_WITHOUT_DELAY, grid.steps)


def _report(health: Health, grid: Grid, warnings: bool) -> None:
    """Failures always raise. Underflow is no news here: it comes long after the threshold."""
    quiet: Any = np.zeros_like(health.turnover)
    if not warnings:
        health = health._replace(turnover=quiet, overhang=quiet)
    health._replace(smallest=quiet + 1).report(grid)
