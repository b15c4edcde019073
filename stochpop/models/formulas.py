"""Rates that an experiment file can name, since nothing in such a file is run as code."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import FINITE, NON_NEGATIVE, POSITIVE, SHARE, check_kind
from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked, Number, parameter
from stochpop.core.programs import Now

_QUANTITIES = ("juveniles", "adults", "total", "memory", "time")


class _Slopes(Checked):
    """A formula of `now`. As the rate of an age model it is given an age too, and ignores it."""

    base: Number = parameter(NON_NEGATIVE)
    juveniles: Number = parameter(FINITE, default=None)
    adults: Number = parameter(FINITE, default=None)
    total: Number = parameter(FINITE, default=None)
    memory: Number = parameter(FINITE, default=None)
    time: Number = parameter(FINITE, default=None)

    def _change(self, now: Now) -> Any:
        slopes = {name: getattr(self, name) for name in _QUANTITIES}
        return sum(
            slope * getattr(now, name) for name, slope in slopes.items() if slope is not None
        )


class Linear(_Slopes):
    """`base` plus each slope times its quantity."""

    def __call__(self, *arguments: Any) -> Array:
        return self.base + self._change(arguments[-1])


class LogLinear(_Slopes):
    """`base` times the exponential of the sum of each slope times its quantity."""

    def __call__(self, *arguments: Any) -> Array:
        return self.base * jnp.exp(self._change(arguments[-1]))


class Seasonal(Checked):
    """mean × (1 + amplitude × cos(2π (time − peak) / period))."""

    mean: Number = parameter(NON_NEGATIVE)
    amplitude: Number = parameter(SHARE)
    period: Number = parameter(POSITIVE)
    peak: Number = parameter(FINITE, default=0.0)

    def __call__(self, *arguments: Any) -> Array:
        phase = 2 * math.pi * (arguments[-1].time - self.peak) / self.period
        return self.mean * (1 + self.amplitude * jnp.cos(phase))


class _Combination(Checked):
    of: tuple[Any, ...]

    def __post_init__(self) -> None:
        check_kind("of", self.of, (list, tuple), "a list of rates")
        if not self.of or not all(map(callable, self.of)):
            raise InputError(f"of = {self.of!r} is not valid; list rates that each have a kind.")
        self.of = tuple(self.of)


class Product(_Combination):
    def __call__(self, *arguments: Any) -> Any:
        return math.prod(rate(*arguments) for rate in self.of)


class Sum(_Combination):
    def __call__(self, *arguments: Any) -> Any:
        return sum(rate(*arguments) for rate in self.of)
