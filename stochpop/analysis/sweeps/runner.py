"""Running the points of a sweep so that they share as much as they can.

All points share a compilation. Setting a run up costs as much as a thousand paths do, so where a
function has a plan, points that differ only in plain numbers form a family and share that too.
"""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from stochpop.analysis.persistence.growth import growth_rate, plan_growth
from stochpop.analysis.risk.extinction import extinction, plan_extinction
from stochpop.analysis.risk.question import Question
from stochpop.analysis.sweeps.points import Points, as_variables
from stochpop.core.context import assigned
from stochpop.core.errors import InputError, SimulationError, held_warnings
from stochpop.core.naming import find_parameter, parameters_of, with_parameters
from stochpop.core.parameters import Distribution, PerPath, PerPoint
from stochpop.core.precision import precision
from stochpop.ensemble.estimators import with_levels
from stochpop.ensemble.parallel.jobs import Job, at_points
from stochpop.ensemble.quantities import Variables
from stochpop.ensemble.simulate import simulate
from stochpop.ensemble.simulation import Simulation
from stochpop.ensemble.summarise import is_kept, summarise
from stochpop.models.age import AgeModel
from stochpop.models.stage import StageModel
from stochpop.models.starts import History, Start
from stochpop.noise.generator import as_key
from stochpop.solvers.stage.setup import DELAY_RATIO, shared_delays

_MOST_PLANNED = 2**16  # paths, beyond which the set-up costs nothing to speak of
_FEW_PATHS, _MANY_POINTS = 2**13, 128


class Runner:
    """`function(model, *arguments, **options)` at each point, with each point's seed."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        options: dict[str, Any],
        points: Points,
        seeds: np.ndarray | None,
    ) -> None:
        self.function, self.points, self.seeds = function, points, seeds
        self.name = getattr(function, "__name__", "value").replace("<lambda>", "value")
        self.call = inspect.signature(function).bind(*arguments, **options)
        self.call.apply_defaults()
        given = self.call.arguments
        starts = [name for name, each in given.items() if isinstance(each, (Start, History))]
        self.places = dict(zip(("model", "start"), [next(iter(given)), *starts], strict=False))
        self.tree = {role: given[name] for role, name in self.places.items()}
        self.options = [name for name in points.axes if name in given and name != "seed"]
        self.parts = {
            name: find_parameter(self.tree, name).parts
            for name in points.axes
            if name not in self.options
        }
        self._check_values()
        self.delays = self._share_delays()
        self.families, self.planned = self._find_families()
        self._job = functools.lru_cache(64)(self._plan)

    @property
    def paths(self) -> Any:
        """The most at a point, if the function says."""
        paths = self.points.axes.get("paths", self.call.arguments.get("paths", 1))
        return np.max(paths) if np.asarray(paths).dtype.kind in "iuf" else 1

    @property
    def by_point(self) -> bool:
        """Whole points are shared out if they are small or many, and otherwise the paths of each.

        That must not depend on the machine, since a checkpoint may be taken up on another.
        """
        return self.paths <= _FEW_PATHS * min(self.points.count, _MANY_POINTS)

    @functools.cached_property
    def width(self) -> int:
        """How many points are run side by side."""
        job = self._job(self.families[0]) if self.planned else None
        return min(job.width, np.bincount(self.families).max()) if job else 1

    def run(self, points: np.ndarray, progress: bool) -> Iterator[Variables]:
        """The result of each point, with the warnings that it gave."""
        for family, members in itertools.groupby(points, lambda at: int(self.families[at])):
            chosen = np.array(list(members))
            job = self._job(family) if self.planned else None
            if job is None:
                calls = (functools.partial(self._alone, point, progress) for point in chosen)
            else:
                calls = (functools.partial(job.conclude, it) for it in self._together(job, chosen))
            for point, call in zip(chosen, calls, strict=True):
                with self._blaming(point), assigned(held_warnings, []) as held:
                    variables = as_variables(call(), self.name)
                yield variables | {"warning": ((), " ".join(dict.fromkeys(held or ())))}

    def _alone(self, point: int, progress: bool) -> Any:
        changes: dict[str, Any] = (
            {"progress": True} if progress and "progress" in self.call.arguments else {}
        )
        changes |= {} if self.seeds is None else {"seed": int(self.seeds[point])}
        call = inspect.BoundArguments(
            self.call.signature, self._at(self.points.at(point)) | changes
        )
        with assigned(shared_delays, self._delays_at(point)):
            return self.function(*call.args, **call.kwargs)

    def _together(self, job: Job, points: np.ndarray) -> list[Any]:
        values = {name: self.points.at(points)[name] for name in self._tabulated}
        seeds = (
            [self.call.arguments["seed"]] * len(points)
            if self.seeds is None
            else self.seeds[points]
        )
        with precision(self.call.arguments["dtype"]):
            return list(at_points(job, values, np.array([as_key(it) for it in seeds]), self.width))

    def _plan(self, family: int) -> Job | None:
        """None if the points are better run one by one, which also names one that is at fault."""
        members = np.flatnonzero(self.families == family)
        values = self.points.at(members[0]) | {
            name: PerPoint([each.min(), each.max()], name)
            for name, each in self.points.at(members).items()
            if name in self._tabulated
        }
        with (
            precision(self.call.arguments["dtype"]) as dtype,
            assigned(shared_delays, self._delays_at(members[0])),
            assigned(held_warnings, []) as held,
            contextlib.suppress(InputError),
        ):
            job = _PLANS[self.function](self._at(values) | {"dtype": dtype})
            return job._replace(inputs=jax.device_put(job.inputs)) if job and not held else None
        return None

    def _at(self, values: dict[str, Any]) -> dict[str, Any]:
        changes = {".".join(parts): values[name] for name, parts in self.parts.items()}
        tree = with_parameters(self.tree, changes)
        arguments = {name: tree[role] for role, name in self.places.items()}
        return (
            self.call.arguments | arguments | {name: values[name].item() for name in self.options}
        )

    def _check_values(self) -> None:
        """Before anything is run, so that the last point cannot spoil hours of work."""
        for name, parts in self.parts.items():
            if twins := [other for other, its in self.parts.items() if its == parts][1:]:
                raise InputError(f"{name} and {twins[0]} are one parameter; sweep it once.")
            values = self.points.axes[name]
            for value in (values.min(0), values.max(0)):
                with_parameters(self.tree, {name: value})

    def _share_delays(self) -> np.ndarray | None:
        """For each value of a stage model's maturation, the range that it is compiled with."""
        self.delay = next((n for n, p in self.parts.items() if p == ("model", "maturation")), "")
        if not (self.delay and isinstance(self.tree["model"], StageModel)):
            return None
        values = self.points.axes[self.delay]
        ranges = np.stack([values, values], 1)
        # A delay shorter than dt sets the step, and so stands alone.
        dt = self.points.axes.get("dt", self.call.arguments.get("dt", 0))
        waiting = (values > 0) & (
            values >= (np.max(dt) if np.asarray(dt).dtype.kind in "iuf" else 0)
        )
        while waiting.any():
            near = waiting & (values <= DELAY_RATIO * values[waiting].min())
            ranges[near], waiting = (values[near].min(), values[near].max()), waiting & ~near
        return ranges

    def _delays_at(self, point: int) -> Any:
        return (
            None
            if self.delays is None
            else tuple(self.delays[self.points.positions(self.delay, point)])
        )

    def _find_families(self) -> tuple[np.ndarray, bool]:
        everyone = np.arange(self.points.count)
        planned = self.function in _PLANS and self.by_point and self.paths <= _MOST_PLANNED
        self._tabulated = [name for name in self.parts if planned and self._is_plain(name)]
        traits = [
            self.points.positions(name, everyone)
            for name in self.points.axes
            if name not in self._tabulated
        ]
        if self.delays is not None:
            traits.append(self.delays[self.points.positions(self.delay, everyone), 0])
        traits = traits or [0 * everyone]
        return np.unique(np.array(traits).T, axis=0, return_inverse=True)[1].ravel(), planned

    def _is_plain(self, name: str) -> bool:
        """Whether a solver takes the number as it is, and is the same solver for any value."""
        parts = self.parts[name]
        holders = (
            it for it in parameters_of(self.tree).values() if it.parts == parts[: len(it.parts)]
        )
        return (
            self.points.axes[name].ndim == 1
            and not isinstance(self.tree["model"], AgeModel)
            and parts[1] not in ("density", "memory")
            and not any(isinstance(it.value, (Distribution, PerPath)) for it in holders)
            # The default horizon follows the maturation.
            and not (name == self.delay and self.call.arguments.get("horizon", 0) is None)
        )

    @contextlib.contextmanager
    def _blaming(self, point: int) -> Iterator[None]:
        try:
            yield
        except (InputError, SimulationError) as error:
            raise type(error)(f"at {self.points.describe(point)}, {error}") from None


def _plan_simulation(arguments: dict[str, Any]) -> Job | None:
    plan = Simulation.of(**arguments)

    def finish(results: Any) -> Any:
        if "quantiles" in arguments:
            return plan.as_statistics(results, with_levels(arguments["quantiles"]))
        return plan.as_run(results, arguments["check"])

    job = Job(plan.kernel, plan.solver, plan.chunks, lambda results, _: results, finish)
    return job if is_kept(plan) else None


_PLANS: dict[Any, Callable[[dict[str, Any]], Job | None]] = {
    simulate: _plan_simulation,
    summarise: _plan_simulation,
    extinction: lambda it: plan_extinction(Question(**it)) if it["method"] == "direct" else None,
    growth_rate: lambda it: plan_growth(**it) if it["method"] == "simulated" else None,
}
