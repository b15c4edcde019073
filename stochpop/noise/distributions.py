"""Distributions, for the sizes of jumps and for parameters that differ between paths."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, PyTree

from stochpop.core.checks import FINITE, NON_NEGATIVE, POSITIVE, as_fixed
from stochpop.core.errors import InputError
from stochpop.core.parameters import Distribution, Number, PerPath, parameter
from stochpop.core.tracing import Tree, arrays_for, known
from stochpop.noise.generator import Stream
from stochpop.noise.samplers import uniform

__all__ = ["Empirical", "Exponential", "LogNormal", "Normal", "Uniform"]
__dir__ = __all__.copy

# How far a draw from 32 bits reaches into an exponential and a normal tail.
_EXPONENTIAL_REACH = 22.9
_NORMAL_REACH = 6.34


class Uniform(Distribution):
    """Every value from `low` to `high` alike."""

    low: Number = parameter(FINITE)
    high: Number = parameter(FINITE)

    def __check_init__(self) -> None:
        ends = known((self.low, self.high))
        if ends is not None and ends[0] > ends[1]:
            raise InputError(f"low = {ends[0]:g} is above high = {ends[1]:g}; swap them.")

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.low + below * (self.high - self.low)

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        arrays = arrays_for(self)
        return arrays.minimum(self.low, self.high), arrays.maximum(self.low, self.high)


class Exponential(Distribution):
    """`shift` plus an exponential variable of this `mean`."""

    mean: Number = parameter(POSITIVE)
    shift: Number = parameter(FINITE, default=0.0)

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.shift - self.mean * jnp.log(above)

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.shift, self.shift + _EXPONENTIAL_REACH * self.mean


class Normal(Distribution):
    """A normal variable. Draws reach 6.34 `sigma` from the mean, and all must be valid."""

    mean: Number = parameter(FINITE)
    sigma: Number = parameter(NON_NEGATIVE)

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.mean + self.sigma * _normal_score(below, above)

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.mean - _NORMAL_REACH * self.sigma, self.mean + _NORMAL_REACH * self.sigma


class LogNormal(Distribution):
    """`shift` plus a variable of this `median` whose logarithm has standard deviation `sigma`.

    As a jump with `shift=-1`, the share that survives is log-normal.
    """

    median: Number = parameter(POSITIVE)
    sigma: Number = parameter(NON_NEGATIVE)
    shift: Number = parameter(FINITE, default=0.0)

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.shift + self.median * jnp.exp(self.sigma * _normal_score(below, above))

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        reach = arrays_for(self).exp(_NORMAL_REACH * self.sigma)
        return self.shift + self.median / reach, self.shift + self.median * reach


class Empirical(Distribution):
    """One of the observed `values`, each as likely as another."""

    values: tuple[float, ...] = eqx.field(
        static=True,
        converter=lambda values: tuple(sorted(as_fixed("values", values, FINITE, (1,)).tolist())),
    )

    def _quantile(self, below: Array, above: Array) -> Array:
        index = jnp.ceil(below * len(self.values)).astype(jnp.int32) - 1
        return jnp.asarray(self.values, below.dtype)[index]

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.values[0], self.values[-1]


def draw(distribution: Distribution, word: Array, dtype: np.dtype) -> Array:
    return distribution._quantile(uniform(word, dtype), uniform(~word, dtype))


def draw_per_path(
    tree: Tree, stream: Stream, dtype: np.dtype, earlier: Mapping[str, Stream] | None = None
) -> Tree:
    """The tree with each `PerPath` replaced by its values for the stream's paths.

    `earlier` has other streams for some of them, by their labels.
    """

    def realise(node: PyTree) -> PyTree:
        if not isinstance(node, PerPath):
            return node
        own = (earlier or {}).get(node._label, stream)
        if isinstance(node.source, Distribution):
            return draw(node.source, own.child(f"parameter/{node._label}").words(0)[0], dtype)
        return jnp.asarray(node.source)[own.paths % len(node.source)]

    return jax.tree.map(realise, tree, is_leaf=lambda node: isinstance(node, PerPath))


def _normal_score(below: Array, above: Array) -> Array:
    return jnp.sign(above - below) * ndtri(jnp.minimum(below, above))
