"""The likelihood of deaths by age under a law."""

import numpy as np
from scipy import special

from stochpop.inference.columns import Vector
from stochpop.inference.mortality.deaths import Deaths, take
from stochpop.models.laws import Law, Piecewise

_NODES, _WEIGHTS = special.roots_legendre(16)
_LEAST_RISK, _GREATEST_RISK = 1e-200, 1e30  # whose logarithms and products stay finite
_CANCELLATION = 1e4  # the ratio of a cumulative hazard to its difference, at which digits are lost
_LARGEST_EXPONENT = 700  # that float64 can take


class Likelihood:
    """Poisson deaths given the exposure, or binomial deaths among those who enter a class.

    Both depend on a law through one `risk` a row: its hazard, or for a cohort the hazard's
    integral over the class. Open and empty classes say nothing and are left out.
    """

    def __init__(self, table: Deaths) -> None:
        self.cohort = table.alive is not None
        size = np.asarray(table.alive if self.cohort else table.exposure)
        kept = (size > 0) & np.isfinite(table.widths)
        self.table, self.size, self.deaths = take(table, kept), size[kept], table.deaths[kept]
        self.middles = self.table.ages + self.table.widths / 2
        # For a cohort only roughly, which serves for starting values.
        self.time_lived = (
            (self.size - self.deaths / 2) * self.table.widths if self.cohort else self.size
        )

    def risk(self, law: Law) -> Vector:
        with np.errstate(all="ignore"):
            risk = self._integrals(law) if self.cohort else np.asarray(law(self.middles))
        # A trial that overflows is to be a bad trial, not an undefined one.
        return np.fmax(np.fmin(risk, _GREATEST_RISK), _LEAST_RISK)

    def _integrals(self, law: Law) -> Vector:
        ages, widths = self.table.ages, self.table.widths
        before, after = np.asarray(law.cumulative(np.array([ages, ages + widths])))
        integrals = after - before
        # After a huge hazard at younger ages, the difference is mostly rounding.
        lost = before > _CANCELLATION * integrals
        if lost.any() and not isinstance(law, Piecewise):
            hazards = law(self.middles[lost] + _NODES[:, None] * widths[lost] / 2)
            integrals[lost] = _WEIGHTS @ hazards * widths[lost] / 2
        return integrals

    def moments(self, risk: Vector) -> tuple[Vector, Vector]:
        """The mean and the variance of the deaths."""
        mean = self.size * (-np.expm1(-risk) if self.cohort else risk)
        return mean, mean * np.exp(-risk) if self.cohort else mean

    def residuals(self, risk: Vector) -> Vector:
        """Signed roots of each row's deviance."""
        mean = self.moments(risk)[0]
        half = _half_deviance(self.deaths, np.log(mean))
        if self.cohort:
            half += _half_deviance(self.size - self.deaths, np.log(self.size) - risk)
        return np.sign(self.deaths - mean) * np.sqrt(2 * half)

    def information(self, risk: Vector) -> Vector:
        """Fisher's information about each row's log risk."""
        bounded = np.minimum(risk, _LARGEST_EXPONENT)
        return self.size * risk / (special.exprel(bounded) if self.cohort else 1)

    def log_likelihood(self, risk: Vector) -> float:
        mean, deaths = self.moments(risk)[0], self.deaths
        if self.cohort:
            return float(np.sum(deaths * np.log(mean / self.size) - (self.size - deaths) * risk))
        return float(np.sum(deaths * np.log(mean) - mean - special.gammaln(deaths + 1)))

    def pearson(self, risk: Vector) -> tuple[float, int]:
        """Pearson's χ² and its number of terms, with neighbours pooled to a variance of 5."""
        mean, variance = self.moments(risk)
        pools, pool, held = np.zeros(len(mean), int), 0, 0.0
        for row, each in enumerate(variance):
            pools[row], held = pool, held + each
            if held >= 5:
                pool, held = pool + 1, 0.0
        pools = np.minimum(pools, max(pool - 1, 0))
        excess, variance = np.bincount(pools, self.deaths - mean), np.bincount(pools, variance)
        return float(np.sum(excess**2 / np.maximum(variance, 1e-100))), len(excess)


def _half_deviance(seen: Vector, log_mean: Vector) -> Vector:
    """seen · log(seen / mean) − seen + mean, without cancellation where the two are close."""
    ratio = log_mean - np.log(np.where(seen > 0, seen, 1))
    return np.where(seen > 0, seen * np.maximum(np.expm1(ratio) - ratio, 0), np.exp(log_mean))
