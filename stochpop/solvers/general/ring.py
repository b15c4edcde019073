"""The members of a timed stage, in cells on the stage's own clock.

The clock is the development so far, counted in cells. A member stays in the cell that was filling
when it entered, and leaves when the clock has gone on by the stage's `length`. Nothing is shifted,
so nothing diffuses, and the clock may stand still. The cells are used again in a ring.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from stochpop.solvers.cohorts import Cohorts, rows_at
from stochpop.solvers.stepping import at_least, at_most

Cells = Float[Array, "cells #paths"]

_LEAST_ADVANCE = 1e-6  # over which entrants are spread if the clock stands still


class Ring(NamedTuple):
    """Where all paths keep the same clock, it has one entry, and its arithmetic costs little."""

    counts: Float[Array, "cells paths"]
    filling: Int[Array, "#paths"]  # the cell that entrants now join
    phase: Float[Array, "#paths"]  # how much of it the clock has passed

    @property
    def ranks(self) -> Int[Array, "cells #paths"]:
        """How many cells before the filling one each was filled. It is its own inverse."""
        behind = self.filling - jnp.arange(len(self.counts), dtype=jnp.int32)[:, None]
        return jnp.where(behind < 0, behind + len(self.counts), behind)

    @property
    def reached(self) -> Cells:
        """The development of each cell's eldest."""
        return self.ranks.astype(self.phase.dtype) + self.phase

    def edges(self, length: Array) -> Float[Array, "cells+1 #paths"]:
        """The development that parts the cells, youngest first."""
        edges = jnp.arange(-1, len(self.counts), dtype=self.phase.dtype)[:, None] + self.phase
        return at_most(at_least(edges, 0), length)

    def cohorts(self, length: Array) -> Cohorts:
        """By the share of the stage that they have completed."""
        return Cohorts(self.edges(length) / length, rows_at(self.counts, self.ranks))

    def in_cells(self, youngest_first: Cells) -> Cells:
        return rows_at(youngest_first, self.ranks)

    def staying(self, length: Array, advance: ArrayLike, by_length: bool) -> Cells:
        """The share of each cell that is still in the stage when the clock has advanced so far.

        On a cell's edge the derivative is one-sided: for a longer stage if `by_length`, and
        otherwise for a quicker clock.
        """
        eldest = self.reached
        youngest = at_least(eldest - 1, 0)
        width, left = at_most(eldest, length) - youngest, length - advance - youngest
        all_stay, none_stay = (left >= width, left < 0) if by_length else (left > width, left <= 0)
        share = left / jnp.where(width > 0, width, 1)
        return jnp.where(none_stay, 0, jnp.where(all_stay, 1, share))

    def advanced(self, advance: ArrayLike) -> "Ring":
        clock = self.phase + advance
        passed = jax.lax.stop_gradient(jnp.floor(clock))
        filling = (self.filling + passed.astype(jnp.int32)) % len(self.counts)
        return Ring(self.counts, filling, clock - passed)

    def entered(self, advance: ArrayLike) -> Cells:
        """The share in each cell of those who entered evenly as the clock advanced to here."""
        eldest, advance = self.reached, at_least(jnp.asarray(advance), _LEAST_ADVANCE)
        ends = (jnp.where(it < advance, it, advance) for it in (eldest, at_least(eldest - 1, 0)))
        return (next(ends) - next(ends)) / advance

    def just_entered(self) -> Cells:
        """Likewise for those who enter at this moment, so that they leave on time on average."""
        behind = at_least(0.5 - self.phase, 0)
        return jnp.where(self.ranks == 0, 1 - behind, jnp.where(self.ranks == 1, behind, 0))
