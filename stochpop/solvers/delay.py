"""A maturation time that need not be a whole number of steps.

The steps do not move with the maturation time. A seed therefore gives the same noise at every
maturation, and the gradient with respect to it is pathwise under any noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stochpop.solvers.profile import confine


class Handover(NamedTuple):
    """The one step in which the last founders mature and then the first of the newborn.

    Recruitment jumps there, so it is not spread evenly over the step as it is elsewhere.
    """

    founders: Float[Array, " paths"]  # their share of the step's recruits
    early: Float[Array, " paths"]  # how far the mean recruit is ahead of the middle, in steps


class Delay(NamedTuple):
    steps: Float[Array, "#paths"]
    whole: Int[Array, "#paths"]
    part: Float[Array, "#paths"]
    dt: float
    cohorts: int

    @staticmethod
    def of(maturation: Array, dt: float, shortest: int, longest: int) -> "Delay":
        """`longest` may be less than the delay if it is more than the run: none mature anyway."""
        steps = maturation / dt
        rounding = jax.lax.stop_gradient(steps.round() - steps)
        steps += jnp.where(jnp.abs(rounding) < 4 * jnp.finfo(steps.dtype).eps * steps, rounding, 0)
        whole = jnp.clip(jnp.floor(steps), shortest, longest).astype(int)
        return Delay(steps, whole, confine(steps - whole.astype(steps.dtype), 0, 1), dt, longest + 1)

    def cohort_ages(self) -> Float[Array, "cohorts+1 #paths"]:
        """The ages that part the cohorts, from 0 up to the maturation time."""
        cohort = jnp.arange(self.cohorts, -1, -1)[:, None]
        return jnp.where(cohort <= self.whole, self.steps - cohort.astype(self.steps.dtype), 0) * self.dt

    def file_births(self, density: Float[Array, "nodes paths"]) -> Float[Array, "cohorts paths"]:
        """A block's births in the cohorts that they mature with.

        `density` is that of the survivors born at each node, and is straight between nodes.
        """
        part, opening, closing = self.part, density[:-1], density[1:]
        sooner = self.dt / 2 * (1 - part) * ((1 + part) * opening + (1 - part) * closing)
        later = self.dt / 2 * part * (part * opening + (2 - part) * closing)
        born = jnp.pad(sooner, ((0, 1), (0, 0))) + jnp.pad(later, ((1, 0), (0, 0)))
        offset = self.whole - len(opening)
        if offset.ndim == 0:
            nobody = jnp.zeros_like(born, shape=(self.cohorts, born.shape[1]))
            return jax.lax.dynamic_update_slice_in_dim(nobody, born, offset, axis=0)
        rows = jnp.arange(self.cohorts)[:, None] - offset
        rows = jnp.where(rows < 0, len(born), rows)
        return jnp.take_along_axis(born, rows, axis=0, mode="fill", fill_value=0)

    def handover(self, cohorts: Float[Array, "cohorts paths"], births: Array) -> Handover:
        founders = jnp.take_along_axis(cohorts, self.whole.reshape(1, -1), axis=0)[0]
        both = founders + (1 - self.part) * self.dt * births
        share = jnp.where(both > 0, founders / jnp.where(both > 0, both, 1), 1 - self.part)
        return Handover(share, (share - self.part) / 2)

    def matured_share(self, handover: Handover, step: Array, fraction: Array) -> Array:
        """How much of a step's cohort has matured when `fraction` of the step has passed."""
        among_founders = fraction < self.part
        length = jnp.where(among_founders, self.part, 1 - self.part)
        rest = jnp.where(among_founders, fraction, 1 - fraction) / jnp.where(length > 0, length, 1)
        share = jnp.where(
            among_founders, handover.founders * rest, 1 - (1 - handover.founders) * rest
        )
        return jnp.where(step == self.whole, share, fraction)
