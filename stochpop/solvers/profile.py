"""How many of the founders lie between any two ages."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.core.tracing import arrays_for
from stochpop.core.types import AnyArray, Numbers
from stochpop.solvers.cohorts import differences
from stochpop.solvers.stepping import confine, near_underflow

CELLS_PER_STEP = 4
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Profile(eqx.Module):
    """An age density that is straight within each cell.

    Its integral is evaluated exactly, so a gradient with respect to an age is right even if the
    density has jumps. That of a moving quadrature rule would miss them.
    """

    edges: Float[AnyArray, " cells+1"]
    counts: Float[Array, "cells #paths"]
    tilts: Float[Array, "cells #paths"]
    younger: Float[Array, "cells #paths"]
    older: Float[Array, "cells #paths"]

    def __init__(self, edges: np.ndarray, samples: Numbers) -> None:
        """From the density at `sample_ages(edges)`, of shape (cells, 2, paths or 1)."""
        arrays = arrays_for(samples)
        early, late = samples[:, 0], samples[:, 1]
        both = early + late
        self.edges = edges
        self.counts = both * (np.diff(edges)[:, None] / 2).astype(both.dtype)
        # Scaling by a constant first keeps the gradient finite where the density nearly underflows.
        present = both > near_underflow(both.dtype)
        scale = arrays.where(present, both if arrays is np else jax.lax.stop_gradient(both), 1)
        early, late = (arrays.where(present, each / scale, 1) for each in (early, late))
        # A tilt beyond 1 would make the density negative at one edge; the count stays as it is.
        tilts = 3**0.5 * (early - late) / (early + late)
        self.tilts = arrays.where(arrays.abs(tilts) > 1, arrays.sign(tilts), tilts)
        nobody = arrays.zeros_like(both[:1])
        self.younger = arrays.concatenate([nobody, self.counts[:-1].cumsum(0)])
        self.older = arrays.concatenate([self.counts[:0:-1].cumsum(0)[::-1], nobody])

    def around(self, ages: Float[Array, "ages #paths"]) -> tuple[Array, Array]:
        """How many are younger, and how many older."""
        edges = jnp.asarray(self.edges, ages.dtype)
        cell = jnp.clip(jnp.searchsorted(edges, ages, side="right") - 1, 0, len(edges) - 2)
        counts, tilts, younger, older = (
            jnp.take_along_axis(table, cell, axis=0)
            for table in (self.counts, self.tilts, self.younger, self.older)
        )
        share = confine((ages - edges[cell]) / (edges[cell + 1] - edges[cell]), 0, 1)
        below, above = share * (1 + tilts * (1 - share)), (1 - share) * (1 - tilts * share)
        return younger + counts * below, older + counts * above

    def between(self, ages: Float[Array, "ages #paths"]) -> Float[Array, "ages-1 #paths"]:
        return differences(*self.around(ages))


def sample_ages(edges: np.ndarray) -> Float[np.ndarray, "cells 2"]:
    return edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS_POINTS
