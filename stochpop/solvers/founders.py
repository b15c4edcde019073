"""What a solver asks of a start, and the starts that are the same for every solver."""

from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from stochpop.drivers.base import DriverState
from stochpop.noise.generator import Stream
from stochpop.solvers.cohorts import Cohorts

if TYPE_CHECKING:
    from stochpop.solvers.base import Solver


class Founders(eqx.Module):
    """The population at the start. Each kind answers what the solvers that take it will ask."""

    def size(self, solver: "Solver", name: str) -> Float[ArrayLike, "#paths"]:
        """Of a mixed compartment."""
        raise NotImplementedError

    def between(
        self, solver: "Solver", name: str, ages: Float[Array, "ages #paths"]
    ) -> Float[Array, "ages-1 #paths"]:
        """The counts between ages that rise from 0, and for a timed compartment end at its end.

        A compartment with a rate of development is 1 long.
        """
        raise NotImplementedError

    def entering(self, name: str) -> Float[ArrayLike, "#paths"]:
        """Those of age 0 exactly, whom `between` leaves out."""
        return 0.0

    # The rest is for a run that goes on from another.

    def for_paths(self, stream: Stream) -> Self:
        return self

    def parameter_streams(self, stream: Stream) -> dict[str, Stream]:
        """For the `PerPath` parameters that an earlier run drew, by their labels."""
        return {}

    def whole_state(self) -> PyTree:
        """That of the same solver, if there is one to take up as it is."""
        return None

    def inherited(self, name: str) -> PyTree | DriverState:
        """What the earlier run kept under this name, or None."""
        return None


class ByStage(Founders):
    """Each stage's number, or a timed stage's numbers in equal parts of it."""

    stages: dict[str, Float[Array, "*parts"]]
    listed: tuple[str, ...] = eqx.field(static=True, default=())

    def size(self, solver: "Solver", name: str) -> ArrayLike:
        # A stage that takes no time hands on at once those that it was given.
        given = (
            jnp.sum(self.stages[it.name]) if it.name in self.listed else self.stages[it.name]
            for it in solver.skipped_stages
            if it.name in self.stages and name in it.becomes
        )
        return sum(given, self.stages.get(name, 0.0))

    def between(self, solver: "Solver", name: str, ages: Array) -> Array:
        counts = self.stages.get(name, 0.0)
        if name not in self.listed:
            return counts * jnp.diff(ages, axis=0) / ages[-1]
        edges = np.linspace(0, 1, np.size(counts) + 1, dtype=ages.dtype)
        return Cohorts(edges[:, None], counts[:, None]).between(ages / ages[-1])  # type: ignore[arg-type, index]


class ByAge(Founders):
    """Numbers in age groups. Those past a timed compartment are in the one that it leads to."""

    groups: Cohorts

    def size(self, solver: "Solver", name: str) -> Array:
        duration = solver.description.compartments[0].duration * jnp.ones(1, solver.grid.dtype)
        return self.groups.between(jnp.stack([duration, duration + self.groups.edges[-1]]))[0]

    def between(self, solver: "Solver", name: str, ages: Array) -> Array:
        return self.groups.between(ages)
