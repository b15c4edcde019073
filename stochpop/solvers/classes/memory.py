"""Stepping a class model's memory of past totals. The total is taken as straight over a step."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammainc
from jaxtyping import Array, ArrayLike, Float, PyTree
from scipy import special

from stochpop.core.errors import InputError
from stochpop.core.grid import Grid
from stochpop.core.parameters import extremes
from stochpop.core.tracing import known
from stochpop.models.kernels import Gamma, Kernel, Tabulated
from stochpop.solvers.cohorts import Cohorts
from stochpop.solvers.stepping import at_least, at_most

_LONGEST_CHAIN = 12  # of equations, for a gamma kernel whose shape is whole
_FORGOTTEN = 1e-9  # the weight of a kernel's tail that is lumped at the last lag kept

_OTHER_KERNEL = (
    "the memory has another kind or shape of kernel than the run that ended, whose past it cannot "
    "read; keep those, and change only its mean or its weights."
)

Past = Float[Array, "... length paths"]


class Memory(eqx.Module):
    kernel: PyTree  # of the kind that the subclass is for
    dt: float = eqx.field(static=True)
    length: int = eqx.field(static=True)

    @abc.abstractmethod
    def start(self, total: Array, earlier: Past | Cohorts | None) -> Past:
        """The past that was handed on; or else one in which the total was always this."""

    @abc.abstractmethod
    def handed_on(self, past: Past, fraction: ArrayLike) -> Past | Cohorts:
        """After this much of the latest step."""

    @abc.abstractmethod
    def step(
        self, past: Past, totals: tuple[Array, Array], fraction: ArrayLike
    ) -> tuple[Past, Array]:
        """The past and the memory after a step, given the totals at its two ends."""


class _Chain(Memory):
    """A gamma kernel of whole shape is a chain of exponential ones: its past is a few numbers."""

    def start(self, total: Array, earlier: Past | Cohorts | None) -> Past:
        if isinstance(earlier, Cohorts) or (earlier is not None and len(earlier) != self.length):
            raise InputError(_OTHER_KERNEL)
        return jnp.broadcast_to(total if earlier is None else earlier, (self.length, len(total)))

    def handed_on(self, past: Past, fraction: ArrayLike) -> Past:
        return past

    def step(
        self, past: Past, totals: tuple[Array, Array], fraction: ArrayLike
    ) -> tuple[Past, Array]:
        links = fraction * self.dt * self.length / self.kernel.mean  # expected to be passed
        chances = [jnp.exp(-links)]
        for passed in range(1, self.length):
            chances.append(chances[-1] * links / passed)
        rows = []
        for link in range(self.length):
            held = sum(chances[passed] * past[link - passed] for passed in range(link + 1))
            fresh = -jnp.expm1(-links) - sum(chances[1 : link + 1])
            rows.append(held + jnp.abs(fresh) * _entering(totals, links, link))
        return jnp.stack(rows), rows[-1]


def _entering(totals: tuple[Array, Array], links: Array, link: int) -> Array:
    """The total at the mean lag of what reached a link within the step.

    That lag is (link + 1)/(link + 2) of a short step, and (link + 1)/links of a long one.
    """
    lag = (link + 1) / (link + 2 + links**2 / (links + link + 3))
    return lag * totals[0] + (1 - lag) * totals[1]


class _Convolution(Memory):
    """Keeps both ends of each past step, newest first, since the total can jump at the start."""

    def start(self, total: Array, earlier: Past | Cohorts | None) -> Past:
        if earlier is None:
            return jnp.broadcast_to(total, (2, self.length, len(total)))
        if not isinstance(earlier, Cohorts):
            raise InputError(_OTHER_KERNEL)
        lags = self.dt * jnp.arange(self.length + 1, dtype=total.dtype)[:, None]
        # Before all that was kept, the total is taken to have been what it was then.
        oldest = earlier.counts[-1] / (earlier.edges[-1] - earlier.edges[-2])
        beyond = jnp.diff(at_least(lags - earlier.edges[-1], 0), axis=0) * oldest
        return jnp.stack([(earlier.between(lags) + beyond) / self.dt] * 2)

    def handed_on(self, past: Past, fraction: ArrayLike) -> Cohorts:
        """The integral of the total between lags."""
        lags = self._lags(past, fraction)
        return Cohorts(lags, past.mean(0) * jnp.diff(lags, axis=0))

    def _lags(self, past: Past, fraction: ArrayLike) -> Array:
        return (
            self.dt * jnp.pad(jnp.arange(self.length, dtype=past.dtype) + fraction, (1, 0))[:, None]
        )

    def step(
        self, past: Past, totals: tuple[Array, Array], fraction: ArrayLike
    ) -> tuple[Past, Array]:
        past = jnp.concatenate([jnp.stack(totals)[:, None], past[:, :-1]], axis=1)
        lags = self._lags(past, fraction)
        below, moment = _integrals(self.kernel, lags)
        weights, widths = jnp.diff(below, axis=0), jnp.diff(lags, axis=0)
        older = (jnp.diff(moment, axis=0) - lags[:-1] * weights) / jnp.where(widths > 0, widths, 1)
        older = at_most(at_least(older, 0), weights)
        memory = (older * past[0] + (weights - older) * past[1]).sum(0)
        return past, memory + (1 - below[-1]) * past[0, -1]


def _integrals(kernel: Gamma | Tabulated, lags: Array) -> tuple[Array, Array]:
    """The integrals of K and of lag × K, from 0 to each lag."""
    if isinstance(kernel, Gamma):
        scaled = lags[1:] * kernel.shape / kernel.mean
        positive = jnp.where(scaled > 0, scaled, 1)
        below, moment = (
            jnp.pad(
                jnp.where(scaled > 0, gammainc(kernel.shape + more, positive), 0), ((1, 0), (0, 0))
            )
            for more in (0, 1)
        )
        return below, kernel.mean * moment
    knots = jnp.array(kernel.lags, lags.dtype)
    widths, slopes = jnp.diff(knots), jnp.diff(kernel.weights) / jnp.diff(knots)
    into, first = jnp.clip(lags - knots[:-1], 0, widths), kernel.weights[:-1]
    below = into * (first + slopes * into / 2)
    moment = knots[:-1] * below + into**2 * (first / 2 + slopes * into / 3)
    area = jnp.trapezoid(kernel.weights, knots)
    return below.sum(1, keepdims=True) / area, moment.sum(1, keepdims=True) / area


def memory_for(kernel: Kernel, grid: Grid) -> Memory:
    reach = math.inf
    if isinstance(kernel, Tabulated):
        reach = kernel.lags[-1]
    elif isinstance(kernel, Gamma):
        if kernel.shape.is_integer() and kernel.shape <= _LONGEST_CHAIN:
            return _Chain(kernel, grid.dt, int(kernel.shape))
        if (mean := known(extremes(kernel.mean))) is not None:
            # In powers of two, so that most changes of the mean reuse the compiled kernel.
            tail = special.gammainccinv(kernel.shape, _FORGOTTEN) * mean.max() / kernel.shape
            reach = 2.0 ** math.ceil(math.log2(tail))
    steps = (
        reach / grid.dt if grid.goes_on and reach < math.inf else min(reach / grid.dt, grid.steps)
    )
    return _Convolution(kernel, grid.dt, math.ceil(steps) + 2)
