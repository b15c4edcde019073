"""Kernels K for the memory Q(t) = ∫ K(lag) P(t − lag) d lag of past totals. Each has area 1."""

import abc

import numpy as np
from jaxtyping import Array, Complex, Float

from stochpop.core.checks import NON_NEGATIVE, POSITIVE, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked, Number, fixed_number, fixed_series, parameter
from stochpop.core.tracing import known

__all__ = ["Exponential", "Gamma", "Tabulated"]
__dir__ = __all__.copy


class Kernel(Checked):
    """How much each past time counts."""

    @abc.abstractmethod
    def _transform(self, rate: Complex[np.ndarray, "..."]) -> Complex[np.ndarray, "..."]:
        """The Laplace transform ∫ K(lag) exp(−rate × lag) d lag."""


class Gamma(Kernel):
    """A gamma density with this `mean` lag. A larger `shape` comes closer to a fixed delay."""

    mean: Number = parameter(POSITIVE)
    shape: float = fixed_number("shape", POSITIVE)

    def _transform(self, rate: np.ndarray) -> np.ndarray:
        return (1 + rate * self.mean / self.shape) ** -self.shape


def Exponential(mean: Number) -> Gamma:
    """A memory that fades exponentially, with this `mean` lag: a gamma kernel of shape 1."""
    return Gamma(mean, 1.0)


class Tabulated(Kernel):
    """A kernel straight between `weights` at increasing `lags`, 0 outside, and scaled to area 1."""

    lags: tuple[float, ...] = fixed_series("lags", NON_NEGATIVE)
    weights: Float[Array, " lags"] = parameter(NON_NEGATIVE, dimensions=(1,))

    def __check_init__(self) -> None:
        check_length("weights", self.weights, len(self.lags), "lag")
        if (weights := known(self.weights)) is not None and not np.trapezoid(weights, self.lags):
            raise InputError(
                f"weights = {weights.tolist()} enclose no area; "
                "give at least two lags, and a weight above 0."
            )

    def _transform(self, rate: np.ndarray) -> np.ndarray:
        lags, weights = np.array(self.lags), np.asarray(self.weights)
        # Exact on each straight piece, with series where the closed form would cancel.
        span = np.asarray(rate, complex)[..., None] * np.diff(lags)
        small = np.abs(span) < 1e-3
        safe = np.where(small, 1, span)
        whole = np.where(small, 1 - span / 2 + span**2 / 6, -np.expm1(-safe) / safe)
        late = np.where(small, 1 / 2 - span / 3 + span**2 / 8, (whole - np.exp(-safe)) / safe)
        pieces = np.diff(lags) * (weights[:-1] * (whole - late) + weights[1:] * late)
        delayed = pieces * np.exp(-np.asarray(rate)[..., None] * lags[:-1])
        return delayed.sum(-1) / np.trapezoid(weights, lags)
