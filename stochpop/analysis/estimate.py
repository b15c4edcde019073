"""Numbers with their uncertainty."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special

from stochpop.core.printing import plain, with_error

TAIL = 0.025  # on either side of every interval


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A value, its standard error and its 95% interval. `float(...)` gives the value."""

    value: float
    error: float
    lower: float
    upper: float

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if self.lower == self.upper == self.value:
            return plain(self.value, 6)
        known = math.isfinite(self.error)
        value = with_error(self.value, self.error) if known else plain(self.value, 4)
        return f"{value} (95%: {plain(self.lower, 4)} to {plain(self.upper, 4)})"

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def around(value: float, error: float, freedom: float) -> Estimate:
    """With Student's interval."""
    reach = special.stdtrit(freedom, 1 - TAIL) * error
    return Estimate(*map(float, (value, error, value - reach, value + reach)))


def mean_of(samples: Any) -> Estimate:
    """The mean of independent samples."""
    samples = np.asarray(samples, float)
    count = len(samples)
    return around(samples.mean(), samples.std(ddof=1) / math.sqrt(count), count - 1)


def binomial_band(events: Any, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval, which holds at 0 and 1 events too."""
    events, places = np.unique(events, return_inverse=True)
    lower = special.betaincinv(np.maximum(events, 1), trials - events + 1, TAIL)
    upper = special.betainccinv(events + 1, np.maximum(trials - events, 1), TAIL)
    return np.where(events > 0, lower, 0)[places], np.where(events < trials, upper, 1)[places]
