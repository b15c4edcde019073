"""Fitting a law of mortality to deaths, by maximum likelihood."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stochpop.core.checks import POSITIVE, as_fixed, check_kind
from stochpop.core.errors import InputError, check_choice, warn
from stochpop.core.printing import plain
from stochpop.inference.columns import Intervals, Vector
from stochpop.inference.mortality.deaths import Deaths, as_deaths
from stochpop.inference.mortality.likelihood import Likelihood
from stochpop.inference.mortality.result import MortalityFit
from stochpop.inference.mortality.search import NEGLIGIBLE, Search
from stochpop.inference.mortality.space import LawSpace
from stochpop.models.laws import LAWS

_OVERDISPERSED = 0.01  # the p-value of Pearson's statistic below which scatter is not chance


def fit_mortality(
    law: str,
    ages: ArrayLike | Deaths,
    deaths: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    *,
    survivors: float | None = None,
    alive: ArrayLike | None = None,
    widths: ArrayLike | None = None,
    breaks: ArrayLike | None = None,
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

    errors = _errors(space, centre.point, factor * np.diag(covariance), intervals)
    notes += [
        f"{parameter} is on its bound of 0, so it has no standard error."
        for parameter, error in errors.items()
        if np.isnan(error)
    ]
    if table.exposure is not None and np.isinf(table.widths).any():
        notes.append("The open class is left out, since its ages are not known.")
    converged = bool(stayed and centre.settled)
    for trouble in _warnings(errors, converged):
        notes.append(trouble)
        warn(trouble)
    return MortalityFit(
        name=name,
        law=space.law(centre.point),
        estimates=space.values(centre.point),
        intervals=intervals,
        errors=errors,
        log_likelihood=space.likelihood.log_likelihood(space.risk(centre.point)),
        dispersion=factor,
        converged=converged,
        notes=tuple(notes),
        data=table,
    )


def _space(name: str, likelihood: Likelihood, breaks: ArrayLike | None) -> LawSpace:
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
    if freedom < 1 or special.chdtrc(freedom, statistic) > _OVERDISPERSED:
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


def _errors(
    space: LawSpace, point: Vector, variances: Vector, intervals: Intervals
) -> dict[str, float]:
    """Infinite for a parameter that is not identified, and NaN for one on its bound."""
    errors = {}
    for (name, axis), position, variance in zip(space.axes.items(), point, variances, strict=True):
        low, high = intervals[name]
        if np.isinf(high - low) or (axis.unit is None and low == 0):
            errors[name] = np.inf
        elif axis.low == 0 == position:
            errors[name] = np.nan
        else:
            unit = axis.value(position) if axis.unit is None else axis.unit
            errors[name] = float(unit * np.sqrt(variance))
    return errors


def _warnings(errors: dict[str, float], converged: bool) -> Iterator[str]:
    if unidentified := [name for name, error in errors.items() if np.isinf(error)]:
        yield (
            f"Not identified: the data leave {', '.join(unidentified)} without a limit on at least "
            "one side. Choose a simpler law, or add ages."
        )
    if not converged:
        yield "Not converged: the likelihood was still rising. Choose a simpler law, or add ages."
