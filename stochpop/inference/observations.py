"""How a count scatters around the population that was counted.

The textbook densities subtract log-gamma functions of the count, and in float32 that leaves no
digits at a million. Here a density is its peak, from Stirling's series, less a deviance whose
terms are all positive (Loader, 2000).
"""

import abc
import math
import zlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from stochpop.core.checks import NON_NEGATIVE, POSITIVE
from stochpop.core.errors import InputError, warn
from stochpop.core.parameters import Checked, Number, PerPath, parameter
from stochpop.core.settings import own_settings
from stochpop.core.tracing import is_traced
from stochpop.inference.columns import Vector

Values = Float[Array, "..."]
Numbers = ArrayLike | Sequence[float]

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


class Observation(Checked):
    """The law of a count, given the true number."""

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, PerPath):
                raise InputError(f"{name} = {value!r} is not valid for counts; give a number.")

    @abc.abstractmethod
    def log_density(self, count: Numbers, size: Numbers) -> Values:
        """The log-probability of a count from a population of this size."""

    @abc.abstractmethod
    def sample(self, size: Numbers, seed: int | None = None) -> np.ndarray:
        """One count for each size. Without a seed the sizes serve as one, so a call repeats
        itself, and other sizes get independent errors.
        """

    def _check(self, name: str, times: Vector, counts: Vector) -> None:
        """Object to counts that this law cannot give."""
        broken = np.flatnonzero(np.abs(counts - counts.round()) > 1e-6)
        if broken.size:
            warn(
                f"{name} = {counts[broken[0]]:g} at time {times[broken[0]]:g} is not a whole "
                f"number, as {type(self).__name__} expects; for densities use sp.LogNormal."
            )


class NegativeBinomial(Observation):
    """Counts whose mean is the population and whose variance is mean + (`cv` × mean)²."""

    cv: Number = parameter(NON_NEGATIVE)

    @own_settings()
    def log_density(self, count: Numbers, size: Numbers) -> Values:
        return _negative_binomial(*_as_arrays(count, size), self.cv**2)

    def sample(self, size: Numbers, seed: int | None = None) -> np.ndarray:
        random, excess = _generator(size, seed), self.cv**2
        factor = random.gamma(1 / excess, excess, np.shape(size)) if excess else 1.0
        return np.asarray(random.poisson(factor * np.asarray(size, float)), float)


class PoissonCounts(Observation):
    """Counts whose mean and variance are the population."""

    @own_settings()
    def log_density(self, count: Numbers, size: Numbers) -> Values:
        return _negative_binomial(*_as_arrays(count, size), 0.0)

    def sample(self, size: Numbers, seed: int | None = None) -> np.ndarray:
        return NegativeBinomial(0.0).sample(size, seed)


class LogNormal(Observation):
    """Counts whose median is the population and whose logarithm has standard deviation `sigma`."""

    sigma: Number = parameter(POSITIVE)

    @own_settings()
    def log_density(self, count: Numbers, size: Numbers) -> Values:
        count, size = _as_arrays(count, size)
        present = (size > 0) & (count > 0)
        size = jnp.where(present, size, count)
        near = jnp.abs(size - count) < count / 2
        close = jnp.log1p(jnp.where(near, size - count, 0) / count)
        error = jnp.where(near, close, jnp.log(size) - jnp.log(count)) / self.sigma
        density = -(error**2) / 2 - jnp.log(count * self.sigma) - _HALF_LOG_TAU
        return jnp.where(present, density, -jnp.inf)

    def sample(self, size: Numbers, seed: int | None = None) -> np.ndarray:
        return np.asarray(size) * _generator(size, seed).lognormal(0, self.sigma, np.shape(size))

    def _check(self, name: str, times: Vector, counts: Vector) -> None:
        if (counts == 0).any():
            raise InputError(
                f"{name} = 0 at time {times[counts == 0][0]:g} is not valid for LogNormal, which "
                "never gives 0; use sp.NegativeBinomial."
            )


def _as_arrays(count: Numbers, size: Numbers) -> tuple[Values, Values]:
    """In one floating type. Those that are not traced are checked."""
    arrays = []
    for name, given in (("count", count), ("size", size)):
        if not is_traced(given):
            try:
                given = np.asarray(given)
                # As floats before JAX sees them, whose whole numbers end at 2³¹.
                given = given if given.dtype.kind == "f" else given.astype(float, casting="safe")
            except (TypeError, ValueError):
                raise InputError(f"{name} = {given!r} is not valid; give numbers.") from None
            NON_NEGATIVE.check(name, np.where(given < 0, given, 0))  # NaN is a missing count
        arrays.append(jnp.asarray(given))
    try:
        np.broadcast_shapes(*(each.shape for each in arrays))
    except ValueError:
        raise InputError(
            f"count has shape {arrays[0].shape} and size {arrays[1].shape}; give one size for "
            "each count, or one for all."
        ) from None
    dtype = jnp.result_type(*arrays, float)
    return arrays[0].astype(dtype), arrays[1].astype(dtype)


def _generator(size: Numbers, seed: int | None) -> np.random.Generator:
    # Rounded, so that the last digits of a simulation do not decide the draws.
    own = zlib.crc32(np.log1p(np.asarray(size, float)).round(1).tobytes())
    return np.random.default_rng(own if seed is None else seed)


def _negative_binomial(count: Values, size: Values, excess: Number) -> Values:
    """`excess` is cv², and 0 gives Poisson's law."""
    seen, present = count > 0, size > 0
    safe = jnp.where(seen, count, 1)
    at_count, at_size = 1 + count * excess, 1 + size * excess
    peak = _stirling(excess / at_count) - _stirling(1 / safe) - _stirling(jnp.asarray(excess))
    peak -= (jnp.log(safe) + jnp.log(at_count)) / 2 + _HALF_LOG_TAU

    gap, ratio = (size - count) / at_size, at_count / at_size
    relative = gap / safe
    own = gap * _deviance_factor(relative, jnp.where(present, size, 1) / safe * ratio)
    mixing = -gap * _deviance_factor(-excess * gap, ratio)
    density = jnp.where(seen, peak - own, -gap) - mixing
    return jnp.where(seen & ~present, -jnp.inf, density)


def _deviance_factor(change: Values, ratio: Values) -> Values:
    """1 − log(ratio) / change, where ratio is 1 + change. Either alone would lose digits."""
    small = jnp.abs(change) < (0.1 if change.dtype == np.float32 else 0.01)
    near, series = jnp.where(small, change, 0), jnp.zeros_like(change)
    for power in range(8, 1, -1):
        series = near * (1 / power - series)
    return jnp.where(small, series, 1 - jnp.log(ratio) / jnp.where(small, 1, change))


def _stirling(inverse: Values) -> Values:
    """log x! less Stirling's approximation of it, given 1/x."""
    large = inverse < (0.2 if inverse.dtype == np.float32 else 0.03)
    x, square = 1 / jnp.where(large, 1, inverse), inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return jnp.where(large, series, gammaln(x + 1) - (x + 0.5) * jnp.log(x) + x - _HALF_LOG_TAU)
