"""Gamma noise on recruitment."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.grid import Grid
from stochpop.core.parameters import Number, parameter
from stochpop.noise.base import Term
from stochpop.noise.generator import Stream
from stochpop.noise.samplers import log_gamma, normal_pair, row, uniform


class GammaRecruitment(Term):
    """Multiplies each step's new adults by a gamma variable of mean 1 and variance σ²/dt.

    It is drawn at maturation, where the next count can judge it, and not at birth.
    """

    sigma: Number = parameter(NON_NEGATIVE)
    on: ClassVar[str] = "recruits"
    kind: ClassVar[str] = "gamma_recruitment"

    def shocks(
        self, stream: Stream, grid: Grid, first: Array, steps: int
    ) -> Callable[[Array], Array]:
        logs = self._draw(stream, grid, first + jnp.arange(steps)[:, None])
        return lambda step: row(logs, step - first)

    def shock_until(self, stream: Stream, grid: Grid, step: Array, fraction: Array) -> Array:
        return self._draw(stream, grid, step)

    def log_factor(self, shock: Array, now: Mapping[str, Array], duration: Any) -> Array:
        return shock

    def _draw(self, stream: Stream, grid: Grid, step: Array) -> Array:
        normal = normal_pair(stream.words(step), grid.dtype).real
        power = uniform(stream.child("power").words(step)[0], grid.dtype)
        return log_gamma(normal, power, self.sigma / grid.dt**0.5)
