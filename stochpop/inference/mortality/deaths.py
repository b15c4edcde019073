"""Deaths by age, among a time lived or in a cohort, and their likelihood under a law."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from stochpop.core.checks import FINITE, NON_NEGATIVE, as_fixed, check_length
from stochpop.core.errors import InputError
from stochpop.inference.counts import Vector, as_vector, refuse_first
from stochpop.models.laws import Law, Piecewise

_NODES, _WEIGHTS = special.roots_legendre(16)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Deaths:
    """Deaths in classes of age, in order of age.

    Attributes:
        ages: Where each class begins.
        widths: Of each class; infinite if it is open, and 0 if it stands for its age exactly.
        exposure: The time lived in each class, or None for a cohort.
        alive: The number who enter each class, for a cohort only.
    """

    ages: Vector
    widths: Vector
    deaths: Vector
    exposure: Vector | None
    alive: Vector | None

    def __post_init__(self) -> None:
        for values in vars(self).values():
            if values is not None:
                values.flags.writeable = False

    def between(self, first: float, last: float) -> "Deaths":
        """The classes that begin from age `first` to age `last`, both included."""
        first = as_fixed("first", first, FINITE)
        last = last if last == np.inf else as_fixed("last", last, FINITE)
        kept = (first <= self.ages) & (self.ages <= last)
        if not kept.any():
            raise InputError(
                f"no class begins between {first:g} and {last:g}; "
                f"the ages run from {self.ages[0]:g} to {self.ages[-1]:g}."
            )
        return take(self, kept)

    def __repr__(self) -> str:
        among = "with exposure" if self.alive is None else f"in a cohort of {self.alive[0]:,.0f}"
        ages = f"{self.ages[0]:g} to {self.ages[-1]:g}{'+' if np.isinf(self.widths[-1]) else ''}"
        return f"Deaths({self.deaths.sum():,.0f} {among}, {len(self.ages):,} classes, ages {ages})"


def take(table: Deaths, rows: Any) -> Deaths:
    kept = {name: values[rows] for name, values in vars(table).items() if values is not None}
    return dataclasses.replace(table, **kept)


def as_deaths(
    ages: Any, deaths: Any, exposure: Any, survivors: Any, alive: Any, widths: Any
) -> Deaths:
    """The table of the arguments of `fit_mortality`, checked."""
    if sum(each is not None for each in (exposure, survivors, alive)) != 1:
        raise InputError(
            "give exactly one of exposure (the time lived at each age), survivors (how many of a "
            "cohort outlived the last age; 0 if none) and alive (how many reached each age)."
        )
    columns = {"ages": ages, "deaths": deaths}
    if survivors is None:
        columns |= {"exposure": exposure} if alive is None else {"alive": alive}
    for name, given in columns.items():
        columns[name] = values = as_vector(name, given)
        check_length(name, values, len(columns["ages"]), "age")
        wrong = ~(np.isfinite(values) & (values >= 0))
        refuse_first(name, values, wrong, "give a finite number that is 0 or more, or drop the row")
    ages, deaths, exposure, alive = map(columns.get, ("ages", "deaths", "exposure", "alive"))
    order = np.argsort(ages, kind="stable")
    widths = _as_widths(widths, ages, order, cohort=exposure is None)
    if exposure is not None:
        refuse_first("exposure", exposure, (exposure == 0) & (deaths > 0), "some died there")
        return take(Deaths(ages, widths, deaths, exposure, None), order)
    if alive is None:
        alive = np.empty_like(deaths)
        later = np.cumsum(deaths[order][::-1])[::-1]
        alive[order] = later + as_fixed("survivors", survivors, NON_NEGATIVE)
    refuse_first("alive", alive, alive < deaths, "more died; give the number at the class's start")
    return _as_cohort(take(Deaths(ages, widths, deaths, None, alive), order))


def _as_widths(widths: Any, ages: Vector, order: np.ndarray, cohort: bool) -> Vector:
    steps = np.diff(ages[order])
    if cohort and (steps == 0).any():
        repeated = ages[order][1:][steps == 0][0]
        raise InputError(f"age {repeated:g} is repeated; give a cohort one row for each age.")
    if widths is None and not cohort:
        return np.zeros(len(ages))
    if widths is None and not (steps.size and np.allclose(steps, steps[0], rtol=1e-6, atol=0)):
        raise InputError(
            "the cohort's ages are not evenly spaced; give widths='next' if each class lasts "
            "until the next, or a width such as widths=1 if ages without deaths are left out."
        )
    if widths is None or (isinstance(widths, str) and widths == "next"):
        if not (steps.size and steps.all()):
            raise InputError("widths = 'next' needs two or more ages, all different; give numbers.")
        return np.append(steps, steps[-1])[np.argsort(order)]
    widths = as_vector("widths", [widths] * len(ages) if np.ndim(widths) == 0 else widths)
    check_length("widths", widths, len(ages), "age")
    refuse_first("widths", widths, ~(widths > 0 if cohort else widths >= 0), "give one above 0")
    return widths


def _as_cohort(table: Deaths) -> Deaths:
    """With rows for the gaps between classes that all lived through, which are evidence too."""
    ages, widths, deaths, _, alive = vars(table).values()
    ends = (ages + widths)[:-1]
    gaps, slack = ages[1:] - ends, 1e-6 * np.diff(ages)
    if (overlaps := np.flatnonzero(gaps < -slack)).size:
        at = overlaps[0]
        raise InputError(f"the class at age {ages[at]:g} runs past the next; correct its width.")
    closed = np.isclose(alive[1:], (alive - deaths)[:-1], rtol=1e-12)
    if len(ages) > 3 and not closed.all() and np.array_equal(alive[:-1], (alive + deaths)[1:]):
        raise InputError("alive is the number at each class's end; add the deaths to it.")
    at = np.flatnonzero((gaps > slack) & closed)
    added = ((ages, ends[at]), (widths, gaps[at]), (deaths, 0), (alive, alive[at + 1]))
    ages, widths, deaths, alive = (np.insert(old, at + 1, new) for old, new in added)
    return Deaths(ages, widths, deaths, None, alive)


class Likelihood:
    """Poisson deaths given the exposure, or binomial deaths among those who enter a class.

    Both depend on a law through one `risk` a row: its hazard, or for a cohort the hazard's
    integral over the class. Open and empty classes say nothing and are left out.
    """

    def __init__(self, table: Deaths) -> None:
        self.cohort = table.alive is not None
        size: Any = table.alive if self.cohort else table.exposure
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
        return np.fmax(np.fmin(risk, 1e30), 1e-200)

    def _integrals(self, law: Law) -> Vector:
        ages, widths = self.table.ages, self.table.widths
        before, after = np.asarray(law.cumulative(np.array([ages, ages + widths])))
        integrals = after - before
        # After a huge hazard at younger ages, the difference is mostly rounding.
        lost = before > 1e4 * integrals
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
        return self.size * risk / (special.exprel(np.minimum(risk, 700)) if self.cohort else 1)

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
