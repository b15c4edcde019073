"""Individuals by age or by development, in a form that any solver can hand on or take up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stochpop.solvers.stepping import confine


class Cohorts(NamedTuple):
    """Spread evenly between edges that never fall. An edge may repeat."""

    edges: Float[Array, "cohorts+1 #paths"]
    counts: Float[Array, "cohorts #paths"]

    def between(self, edges: Float[Array, "edges #paths"]) -> Float[Array, "edges-1 #paths"]:
        """Those on an edge go below it."""
        own, last = jnp.asarray(self.edges), len(self.counts) - 1
        cell = jnp.clip(_cells_of(own, edges), 0, last)
        low, high = rows_at(own, cell), rows_at(own, cell + 1)
        share = confine((edges - low) / jnp.where(high > low, high - low, 1), 0, 1)
        share = jnp.where(edges >= high, 1, jnp.where(edges < low, 0, share))
        counts, padding = jnp.asarray(self.counts), ((1, 1), (0, 0))
        younger = jnp.pad(jax.lax.associative_scan(jnp.add, counts), padding)
        older = jnp.pad(jax.lax.associative_scan(jnp.add, counts, reverse=True), padding)
        within = rows_at(counts, cell)
        return differences(
            rows_at(younger, cell) + share * within, rows_at(older, cell + 2) + (1 - share) * within
        )


def differences(younger: Array, older: Array) -> Array:
    """The counts between increasing ages, each from the smaller side to keep its digits."""
    counts = jnp.where(younger[1:] < older[:-1], younger[1:] - younger[:-1], older[:-1] - older[1:])
    return confine(counts, 0, jnp.inf)


def rows_at(table: Float[Array, "rows #paths"], rows: Int[Array, "chosen #paths"]) -> Array:
    """Whole rows, where all paths take the same, are copied much faster."""
    if rows.shape[1] == 1:
        return table.at[rows[:, 0]].get(mode="promise_in_bounds")
    return jnp.take_along_axis(table, rows, 0, mode="promise_in_bounds")


def _cells_of(edges: Array, places: Array) -> Int[Array, "places #paths"]:
    def search(edges: Array, places: Array) -> Array:
        return jnp.searchsorted(edges, places, side="right") - 1

    if edges.shape[1] == 1:
        return search(edges[:, 0], places)
    return jax.vmap(search, 1, 1)(edges, jnp.broadcast_to(places, (len(places), edges.shape[1])))
