"""The result of `simulate`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from stochpop.core.tracing import arrays_for

Values = Float[Any, "paths times"]


class Run(eqx.Module):
    """Simulated paths. Each quantity is an array of shape (paths, times).

    Attributes:
        times: The output times.
        total, juveniles, adults: Numbers of individuals.
        births: The birth rate u(t, 0), per unit of time.
        log_noise: The logarithm of the Doléans–Dade exponential X(t) that acts on adults.
        log_juvenile_noise: That of the juveniles' X(t), or None if it is the same.
        failure_time: When each path stopped being finite, or infinity.
    """

    times: Float[Any, " times"]
    total: Values
    juveniles: Values
    adults: Values
    births: Values
    log_noise: Values
    failure_time: Float[Any, " paths"]
    log_juvenile_noise: Values | None = None

    @property
    def noise_factor(self) -> Values:
        """X(t): what noise alone has multiplied an adult cohort by since the start."""
        return arrays_for(self.log_noise).exp(self.log_noise)
