"""How many of the founders lie between any two ages."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.errors import InputError
from stochpop.core.tracing import arrays_for, is_traced, known

CELLS_PER_STEP = 4
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_TAIL_CELLS = 16_384
_TAIL_REACH = 1e9  # in cells


class Profile(eqx.Module):
    """An age density that is straight within each cell.

    Its integral is evaluated exactly, so a gradient with respect to an age is right even if the
    density has jumps. That of a moving quadrature rule would miss them.
    """

    edges: Float[Any, " cells+1"]
    counts: Float[Array, "cells #paths"]
    tilts: Float[Array, "cells #paths"]
    younger: Float[Array, "cells #paths"]
    older: Float[Array, "cells #paths"]

    def __init__(self, edges: np.ndarray, samples: Float[Any, "cells 2 #paths"]) -> None:
        """From the density at `sample_ages(edges)`."""
        arrays = arrays_for(samples)
        early, late = samples[:, 0], samples[:, 1]
        both = early + late
        self.edges = edges
        self.counts = both * (np.diff(edges)[:, None] / 2).astype(both.dtype)
        # Scaling by a constant first keeps the gradient finite where the density nearly underflows.
        present = both > np.finfo(both.dtype).tiny ** 0.9
        scale = arrays.where(present, both if arrays is np else jax.lax.stop_gradient(both), 1)
        early, late = (arrays.where(present, each / scale, 1) for each in (early, late))
        # A tilt beyond 1 would make the density negative at one edge; the count stays as it is.
        self.tilts = arrays.clip(3**0.5 * (early - late) / (early + late), -1, 1)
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
        """The counts between increasing ages, each from the smaller side to keep its digits."""
        younger, older = self.around(ages)
        counts = jnp.where(
            younger[1:] < older[:-1], younger[1:] - younger[:-1], older[:-1] - older[1:]
        )
        return confine(counts, 0, jnp.inf)


def confine(value: Array, low: Any, high: Any) -> Array:
    """Undo rounding past a bound. Unlike `clip`, it leaves the gradient whole at the bound."""
    fixed = jax.lax.stop_gradient(value)
    return jnp.clip(fixed, low, high) + (value - fixed)


def sample_ages(edges: np.ndarray) -> Float[np.ndarray, "cells 2"]:
    return edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS_POINTS


def tabulate(density: Callable[[Any], Any], dt: float, steps: int) -> Profile:
    """A user's density over all ages: even cells for `steps` steps, then ever wider ones."""
    cell = dt / CELLS_PER_STEP
    even = cell * np.arange(steps * CELLS_PER_STEP)
    edges = np.append(even, even[-1] + cell * np.geomspace(1, _TAIL_REACH, _TAIL_CELLS))
    edges = edges[np.append(True, np.diff(edges.astype(np.float32)) > 0)]
    profile = Profile(edges, evaluate(density, sample_ages(edges))[..., None])
    older = known(profile.older)
    if older is not None and older[-_TAIL_CELLS // 20, 0] > 1e-4 * older[0, 0]:
        raise InputError(
            f"the density has not fallen to 0 by age {edges[-_TAIL_CELLS // 20]:.2g}, so the "
            "population is endless; make it 0 above some age, with jnp.where."
        )
    return profile


def evaluate(density: Callable[[Any], Any], ages: np.ndarray) -> Any:
    """A user's function of age, which may be written for NumPy, for JAX or for single numbers."""
    with np.errstate(all="ignore"):
        try:
            values = density(ages.ravel())
        except (TypeError, ValueError):
            values = [density(age) for age in ages.ravel().tolist()]
    values = jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
    if values.shape not in ((), (ages.size,)):
        raise InputError(f"density returned shape {values.shape}; return one number for each age.")
    values = arrays_for(values).broadcast_to(values, ages.size)
    if (numbers := known(values)) is not None:
        worst = np.argmin(np.isfinite(numbers) & (numbers >= 0))
        NON_NEGATIVE.check(f"density({ages.flat[worst]:.6g})", numbers[worst])
    return values.reshape(ages.shape)
