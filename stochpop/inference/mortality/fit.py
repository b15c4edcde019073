"""Fitting a law of mortality to deaths, by maximum likelihood."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from stochpop.core.checks import POSITIVE, as_fixed, check_kind
from stochpop.core.errors import InputError, check_choice, warn
from stochpop.core.printing import plain
from stochpop.inference.mortality.deaths import Deaths, Likelihood, as_deaths
from stochpop.inference.mortality.search import NEGLIGIBLE, Search
from stochpop.inference.mortality.space import LawSpace
from stochpop.models.laws import LAWS, Law

Intervals = dict[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MortalityFit:
    """A fitted law. Give it to an `AgeModel` as `mortality`, or call it for the hazard at an age.

    Attributes:
        intervals: 95%, from the profile likelihood. An end that the data leave open is infinite,
            or 0 for a parameter that cannot be negative.
        errors: Standard errors, from Fisher's information. NaN for a parameter on its bound,
            and infinite for one that is not identified.
        dispersion: The factor by which variances were multiplied for both of these.
        notes: What to know before trusting the numbers. They are printed with the fit.
    """

    name: str
    law: Law
    estimates: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    errors: Mapping[str, float]
    log_likelihood: float
    dispersion: float
    converged: bool
    notes: tuple[str, ...]
    data: Deaths

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def _as_rate(self) -> Law:
        return self.law

    def __call__(self, age: Any, now: Any = None) -> Any:
        return self.law(age)

    def __repr__(self) -> str:
        lines = [f"MortalityFit({self.name!r}) to {self.data!r}"]
        width = max(map(len, self.estimates))
        for name, value in self.estimates.items():
            low, high = (plain(end, 4) for end in self.intervals[name])
            lines.append(f"  {name:<{width}}  {plain(value, 5):<11} 95%: {low} to {high}")
        lines.append(f"  log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.2f}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def fit_mortality(
    law: str,
    ages: Any,
    deaths: Any = None,
    exposure: Any = None,
    *,
    survivors: float | None = None,
    alive: Any = None,
    widths: Any = None,
    breaks: Any = None,
    dispersion: float | None = None,
) -> MortalityFit:
    """Fit a law to deaths and `exposure`, or to a cohort's deaths and `survivors` or `alive`.

    Args:
        law: "constant", "gompertz", "makeham", "siler", "weibull", "gamma_weibull" or "piecewise".
        ages: One for each row; or the table from `read_deaths`, in place of all the columns.
        deaths: In each row.
        exposure: The time lived in each row. Deaths are then Poisson, with a mean of the
            exposure times the hazard at the age given.
        survivors: How many of a cohort outlived the last class. A row's deaths fell at unknown
            moments between its age and the next.
        alive: In place of `survivors`, how many entered each class, which allows for escapes.
        widths: Of the classes that begin at `ages`: a number, a list, or "next" for up to the
            next age. With `exposure`, the hazard is then taken in the middle of each.
        breaks: For "piecewise", the ages at which the rate changes.
        dispersion: The variance of deaths over that of chance alone. By default 1, unless
            Pearson's test rejects that at the 1% level; then it is estimated.
    """
    check_kind("law", law, str, "the name of a law, such as 'makeham'")
    name = law.lower().replace("-", "_")
    check_choice("law", name, LAWS)
    columns = (deaths, exposure, survivors, alive, widths)
    if isinstance(ages, Deaths) and any(column is not None for column in columns):
        raise InputError("the table has its own columns; give options for them to read_deaths.")
    table = ages if isinstance(ages, Deaths) else as_deaths(ages, *columns)
    dispersion = None if dispersion is None else as_fixed("dispersion", dispersion, POSITIVE)
    search = Search(_space(name, Likelihood(table), breaks))
    space = search.space

    for _ in range(4):  # a profile may come upon a better optimum
        centre = search.best
        factor, notes = _dispersion(search, dispersion)
        covariance = search.covariance()
        intervals = _intervals(search, covariance, factor)
        stayed = search.best.deviance > centre.deviance - 10 * NEGLIGIBLE * factor
        if stayed:
            search.best = centre
            break
        search.polish()

    estimates = space.values(centre.point)
    errors, unidentified = {}, []
    for index, (parameter, axis) in enumerate(space.axes.items()):
        low, high = intervals[parameter]
        unit = estimates[parameter] if axis.unit is None else axis.unit
        errors[parameter] = float(unit * np.sqrt(factor * covariance[index, index]))
        if np.isinf(high - low) or (axis.unit is None and low == 0):
            errors[parameter] = np.inf
            unidentified.append(parameter)
        elif axis.low == 0 == centre.point[index]:
            errors[parameter] = np.nan
            notes.append(f"{parameter} is on its bound of 0, so it has no standard error.")
    if table.exposure is not None and np.isinf(table.widths).any():
        notes.append("The open class is left out, since its ages are not known.")
    converged = bool(stayed and centre.settled)
    for trouble in _troubles(unidentified, converged):
        notes.append(trouble)
        warn(trouble)
    fitted = space.law(centre.point)
    log_likelihood = space.likelihood.log_likelihood(space.likelihood.risk(fitted))
    return MortalityFit(
        name,
        fitted,
        estimates,
        intervals,
        errors,
        log_likelihood,
        factor,
        converged,
        tuple(notes),
        table,
    )


def _space(name: str, likelihood: Likelihood, breaks: Any) -> LawSpace:
    if not likelihood.deaths.any():
        raise InputError("no closed class has a death, so there is nothing to fit; add ages.")
    if "weibull" in name and not likelihood.middles.all():
        raise InputError(
            f"the hazard of {name!r} is 0 or infinite at age 0; give the classes' widths, "
            "such as widths=1, so that it is taken in their middles."
        )
    space = LawSpace(name, likelihood, breaks)
    if (ages := len(np.unique(likelihood.middles))) < len(space.axes):
        raise InputError(
            f"{name!r} has {len(space.axes)} parameters, but the data have {ages} usable "
            f"age{'s' * (ages > 1)}; add ages or choose a simpler law."
        )
    return space


def _dispersion(search: Search, given: float | None) -> tuple[float, list[str]]:
    statistic, terms = search.space.likelihood.pearson(search.space.risk(search.best.point))
    freedom = terms - np.count_nonzero(~search.on_bound())
    if freedom < 1 or special.chdtrc(freedom, statistic) > 0.01:
        return given or 1.0, []
    found = float(statistic / freedom)
    factor = given or found
    effect = f"are {plain(factor**0.5, 2)} times as wide for it" if factor > 1 else "ignore that"
    return factor, [
        f"Overdispersed: deaths vary about this law {plain(found, 2)} times as much as by chance. "
        f"Intervals {effect}; check the law's shape in a plot."
    ]


def _intervals(search: Search, covariance: np.ndarray, dispersion: float) -> Intervals:
    centre, rise, intervals = search.best, dispersion * special.chdtri(1, 0.05), {}
    for index, (name, axis) in enumerate(search.space.axes.items()):
        low, high = (search.limit(centre, covariance[index], index, s, rise) for s in (-1, 1))
        if axis.unit is None and low == -np.inf:
            high = np.inf  # a term that may vanish may also be huge at ages that were not seen
        intervals[name] = axis.value(low), axis.value(high)
    return intervals


def _troubles(unidentified: list[str], converged: bool) -> Iterator[str]:
    if unidentified:
        yield (
            f"Not identified: the data leave {', '.join(unidentified)} without a limit on at least "
            "one side. Choose a simpler law, or add ages."
        )
    if not converged:
        yield "Not converged: the likelihood was still rising. Choose a simpler law, or add ages."
