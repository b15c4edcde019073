"""A maturation time that need not be a whole number of steps.

The steps do not move with the maturation time. A seed therefore gives the same noise at every
maturation, and the gradient with respect to it is pathwise under any noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stochpop.solvers.stepping import confine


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
    shortest: int
    longest: int

    @staticmethod
    def of(maturation: Array, dt: float, shortest: int, longest: int) -> "Delay":
        """`longest` may be less than the delay if it is more than the run: none mature anyway."""
        steps = maturation / dt
        rounding = jax.lax.stop_gradient(steps.round() - steps)
        steps += jnp.where(jnp.abs(rounding) < 4 * jnp.finfo(steps.dtype).eps * steps, rounding, 0)
        whole = jnp.clip(jnp.floor(steps), shortest, longest).astype(int)
        part = confine(steps - whole.astype(steps.dtype), 0, 1)
        return Delay(steps, whole, part, dt, shortest, longest)

    def cohort_ages(self) -> Float[Array, "cohorts+2 #paths"]:
        """The ages that part the cohorts, from 0 up to the maturation time."""
        cohort = jnp.arange(self.longest + 1, -1, -1)[:, None]
        return (
            jnp.where(cohort <= self.whole, self.steps - cohort.astype(self.steps.dtype), 0)
            * self.dt
        )

    def split_founders(self, cohorts: Float[Array, "cohorts+1 #paths"]) -> tuple[Array, Array]:
        """The whole cohorts, and the youngest founders, who share a cohort with the newborn."""
        cohort = jnp.arange(self.longest + 1)[:, None]
        youngest = jnp.where(cohort == self.whole, cohorts, 0).sum(0)
        return jnp.where(cohort < self.whole, cohorts, 0)[:-1], youngest

    def split_births(self, opening: Array, closing: Array) -> tuple[Array, Array]:
        """A step's births by the cohort that they join, given the share due to either end."""
        part, rest = self.part, 1 - self.part
        sooner = rest * (1 + part) * opening + rest**2 * closing
        return sooner, part**2 * opening + part * (1 + rest) * closing

    def file(self, older: Array, born: Array) -> Float[Array, "cohorts paths"]:
        """The cohorts after a block: those that are left, and behind them those it bore."""
        if self.shortest == self.longest:
            return jnp.concatenate([older, born])
        older, offset = jnp.pad(older, ((0, len(born)), (0, 0))), self.whole - len(born)
        if offset.ndim == 0:
            return jax.lax.dynamic_update_slice_in_dim(older, born, offset, axis=0)
        rows = jnp.arange(self.longest)[:, None] - offset
        rows = jnp.where(rows < 0, len(born), rows)
        return older + jnp.take_along_axis(born, rows, axis=0, mode="fill", fill_value=0)

    def handover(self, founders: Array, births: Array) -> Handover:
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
