"""Brownian noise."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.grid import Grid
from stochpop.core.parameters import NumberOrFunction, parameter
from stochpop.noise.base import Term
from stochpop.noise.generator import Stream
from stochpop.noise.samplers import at_step, by_step, normal_pair


class Brownian(Term):
    """White noise in mortality: dν = σ dW, in Itô's sense.

    Args:
        sigma: σ, per square root of time. A number, or a function of `now`.
        on: "all", "juveniles" or "adults".
    """

    sigma: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",))
    kind: ClassVar[str] = "brownian"

    def _shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], Array]:
        normal = by_step(functools.partial(normal_pair, dtype=grid.dtype), stream, first, steps)
        return lambda step: grid.dt**0.5 * normal(step)

    def _shock_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> Array:
        # A Brownian bridge: a straight line between nodes would have too little variance.
        sample = functools.partial(normal_pair, dtype=grid.dtype)
        whole, bridge = at_step(sample, stream, step), at_step(sample, stream.child("bridge"), step)
        return grid.dt**0.5 * (fraction * whole + jnp.sqrt(fraction * (1 - fraction)) * bridge)

    def _log_factor(self, shock: Array, now: Mapping[str, Array], duration: Any) -> Array:
        sigma = jnp.broadcast_to(self.sigma(now), shock.shape)  # one sum in a reverse pass
        return sigma * (shock - sigma * duration / 2)
