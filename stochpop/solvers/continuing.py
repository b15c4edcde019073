"""The end of a run, and how another goes on from it."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, UInt32

from stochpop.core.errors import InputError
from stochpop.core.grid import Grid, Schedule, places_of
from stochpop.core.tracing import is_traced, replace
from stochpop.core.types import AnyArray
from stochpop.models.base import Model, describe
from stochpop.models.description import Description, Structure
from stochpop.models.starts import AnyStart
from stochpop.noise.generator import Stream
from stochpop.solvers.base import DRIVER, Solver, State
from stochpop.solvers.cohorts import Cohorts
from stochpop.solvers.founders import Founders
from stochpop.solvers.sizing import Resolution


class Kept(NamedTuple):
    """Of each path."""

    state: State | None  # the solver's own, at the last node that is not after the end
    handed_on: dict[str, PyTree]  # at the end itself, for any solver


class _Earlier(NamedTuple):
    model: Model  # traced, with its drivers and its events as they were given
    grid: Grid
    step: int
    fraction: float
    key: UInt32[AnyArray, "2"]  # from which its `PerPath` parameters were drawn
    resolutions: dict[str, Resolution]


class End(AnyStart):
    """The whole state of each path where a run ended, as the start of another.

    Path i of the next run goes on from path i of this one, starting over at the last.

    Attributes:
        time: When the run ended.
        paths: How many paths it had.
    """

    time: float = eqx.field(static=True)
    _kept: Kept = eqx.field(metadata={"opaque": True})
    _earlier: _Earlier = eqx.field(metadata={"opaque": True})

    @property
    def paths(self) -> int:
        return jax.tree.leaves(self._kept)[0].shape[-1]

    def __repr__(self) -> str:
        return f"The end of {self.paths:,} path{'s' * (self.paths > 1)} at time {self.time:g}"

    @staticmethod
    def _of(
        model: Model, solver: Solver, grid: Grid, schedule: Schedule, key: AnyArray, kept: Kept
    ) -> "End":
        key = solver.founders.parameter_stream(Stream(key, jnp.zeros(1, jnp.uint32))).key
        resolutions = getattr(solver, "resolutions", {})
        place = schedule.steps[-1], schedule.fractions[-1]
        return End(schedule.times[-1], kept, _Earlier(model, grid, *place, key, resolutions))

    def _on_fresh_noise(self) -> "End":
        earlier = self._earlier
        fresh = earlier._replace(
            grid=replace(earlier.grid, skipped=np.int32(0)), step=0, fraction=0.0
        )
        return replace(
            self, _kept=self._kept._replace(state=None), _earlier=fresh._replace(resolutions={})
        )


class Continued(Founders):
    kept: Kept
    key: UInt32[AnyArray, "2"]

    def for_paths(self, stream: Stream) -> Self:
        rows = self._ancestors(stream).astype(jnp.int32)
        return replace(
            self, kept=jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., rows], self.kept)
        )

    def parameter_stream(self, stream: Stream) -> Stream:
        return Stream(self.key, self._ancestors(stream))

    def whole_state(self) -> State | None:
        return self.kept.state

    def inherited(self, name: str) -> PyTree:
        return self.kept.handed_on.get(name)

    def size(self, solver: Solver, name: str) -> Array:
        return self.kept.handed_on[name]

    def between(self, solver: Solver, name: str, ages: Array) -> Array:
        aged = solver.description.max_age > 0
        return self.kept.handed_on[name].between(ages if aged else ages / ages[-1])

    def entering(self, name: str) -> ArrayLike:
        cohorts: Cohorts = self.kept.handed_on[name]
        return jnp.where(cohorts.edges[1:] <= 0, cohorts.counts, 0).sum(0)

    def _ancestors(self, stream: Stream) -> UInt32[AnyArray, " paths"]:
        return stream.paths % np.uint32(jax.tree.leaves(self.kept)[0].shape[-1])


class Continuation(NamedTuple):
    """How a run takes up an end."""

    founders: Continued
    start: float  # the time of its first node
    skipped: np.int32 | int  # steps whose noise has been used
    taken: np.int32 | int  # steps since the solver's own start
    done: set[int]  # the events that have already acted at the end's time
    resolutions: dict[str, Resolution]


def take_up(end: End, model: Model, dt: float, dtype: np.dtype, may_repeat: bool) -> Continuation:
    """The same model at the same step goes on as if it had not stopped. Its rates are traced."""
    (earlier, grid, step, fraction, key, resolutions), kept = end._earlier, end._kept
    before, after = describe(earlier), describe(model)
    _check_alike(before, after)
    same_step = dt == grid.dt and dtype == grid.dtype
    resumable = same_step and kept.state is not None and (may_repeat or not fraction)
    if resumable and _are_equal(earlier, model):
        founders, start = Continued(Kept(kept.state, {}), key), grid.start + step * dt
        done = set(range(len(after.events)))
        return Continuation(
            founders, start, grid.skipped + step, grid.taken + step, done, resolutions
        )
    alike = {
        DRIVER + name
        for name, it in after.drivers.items()
        if type(before.drivers.get(name)) is type(it)
    }
    handed_on = {
        name: each
        for name, each in kept.handed_on.items()
        if (name in alike or not name.startswith(DRIVER))
        and (same_step or not name.startswith("_phase"))
    }
    at_end = replace(grid, start=end.time)
    acted = [
        (event.kind, event._targets)
        for event in before.events
        if event.times
        and (np.add(*places_of(event._times_near(end.time, end.time), at_end)) == 0).any()
    ]
    done = {at for at, event in enumerate(after.events) if (event.kind, event._targets) in acted}
    founders, skipped = Continued(Kept(None, handed_on), key), grid.skipped + step + (fraction > 0)
    return Continuation(founders, end.time, skipped, 0, done, resolutions if same_step else {})


def _are_equal(one: Model, other: Model) -> bool:
    structure: object = jax.tree.structure(one)
    if is_traced((one, other)) or structure != jax.tree.structure(other):
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


def _check_alike(before: Description, after: Description) -> None:
    def outline(description: Description) -> dict[str, str]:
        found = {
            each.name: Structure.MIXED.name if each.takes_no_time else each.structure.name
            for each in description.compartments
        }
        return {name: kind.lower() for name, kind in found.items()} | dict.fromkeys(
            description.memories, "kept"
        )

    if outline(before) != outline(after):
        had, has = (
            ", ".join(f"{name} ({it})" for name, it in outline(each).items())
            for each in (before, after)
        )
        raise InputError(
            f"the run that ended had {had}, but this model has {has}; a run can go on with other "
            "rates, noise, drivers and events, but not with other stages."
        )
    if after.max_age > before.max_age:
        raise InputError(
            f"max_age = {after.max_age:g} is above the {before.max_age:g} of the run that ended, "
            "which did not tell those ages apart; raise it in that run too."
        )
