"""Systematic resampling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree


def systematic(weights: Float[Array, " paths"], offset: Float[Array, ""]) -> Int[Array, " paths"]:
    """The ancestor of each new particle, given an `offset` in [0, 1).

    Marking where each family ends and counting the marks is linear in the particles, and on a
    CPU several times quicker than a binary search.
    """
    particles = len(weights)
    cumulative = jnp.cumsum(weights)
    ends = jnp.ceil(cumulative[:-1] / cumulative[-1] * particles - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(particles, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def select(tree: PyTree, ancestors: Int[Array, " paths"]) -> PyTree:
    def pick(leaf: Array) -> Array:
        if leaf.shape[-1:] != ancestors.shape:  # the same for all paths
            return leaf
        return leaf.at[..., ancestors].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(pick, tree)
