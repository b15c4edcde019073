"""Schedules of mortality and fertility from the columns of a life table."""

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from stochpop.core.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Range,
    as_fixed,
    as_increasing,
    check_kind,
    check_length,
)
from stochpop.core.errors import InputError, warn
from stochpop.core.parameters import Number, NumberOrFunction
from stochpop.models.age import AgeModel
from stochpop.models.base import Drivers, Events
from stochpop.models.laws import Constant, Law, Piecewise
from stochpop.noise.base import Noise

Column = Float[np.ndarray, " rows"]
_CHANCE = Range("give chances from 0 to 1, not per cent or per 1,000", 0, closed=True, high=1)


def life_table(
    ages: ArrayLike,
    *,
    mx: ArrayLike | None = None,
    lx: ArrayLike | None = None,
    nLx: ArrayLike | None = None,
    maternity: ArrayLike | None = None,
    radix: float | None = None,
    last_width: float | None = None,
    migration: NumberOrFunction = None,
    maturation: Number = None,
    noise: Noise | None = None,
    qx: ArrayLike | None = None,
    drivers: Drivers = None,
    events: Events = None,
) -> AgeModel:
    """The `AgeModel` whose piecewise constant rates reproduce a life table exactly.

    Give one of `mx`, `qx`, `lx` and `nLx`. Past the end of the table, its last death rate goes on.

    Args:
        ages: Where each row's interval begins. With `lx` or `nLx` the first may be above 0;
            the deaths before it are then put at one constant rate, and nobody breeds there.
        mx: Deaths per individual per unit of time in each interval.
        qx: The chance of dying in each interval, for those who reach it.
        lx: Survivors to each age, out of `radix` births.
        nLx: Time lived in each interval by `radix` births.
        maternity: Births per individual per unit of time in each interval; none by default.
        radix: The number born. By default `lx` at age 0 if that is given, and otherwise 1.
        last_width: The width of the last interval, after which nobody breeds; `math.inf` if it
            is open, as in "85 and over". By default the width of the one before.
        migration, maturation, noise, drivers, events: As in `AgeModel`.
    """
    ages = as_increasing("ages", ages, NON_NEGATIVE)
    if len(ages) < 2:
        raise InputError(f"ages = {ages.tolist()} is not valid; give at least two rows.")
    columns = {"mx": mx, "qx": qx, "lx": lx, "nLx": nLx}
    given = {name: values for name, values in columns.items() if values is not None}
    if len(given) != 1:
        raise InputError(
            f"the table has {' and '.join(given) or 'no deaths'}; give one of mx, qx, lx and nLx, "
            "and give births as maternity (mx is the death rate)."
        )
    ((name, column),) = given.items()
    column = _column(name, column, ages)
    births = np.zeros(len(ages)) if maternity is None else _column("maternity", maternity, ages)
    edges = np.append(ages, ages[-1] + _last_width(last_width, ages))
    radix = None if radix is None else as_fixed("radix", radix, POSITIVE)

    if name in ("mx", "qx"):
        _check_from_birth(name, ages, radix)
        knots, rates, edges = (
            (ages, column, edges) if name == "mx" else _from_chances(edges, column)
        )
    else:
        convert = _from_survivors if name == "lx" else _from_time_lived
        knots, rates, edges = convert(edges, column, radix)
    if name == "nLx" and last_width is None and np.isfinite(edges[-1]):
        _warn_if_open(edges, column / (radix or 1.0), knots, rates, bool(births.any()))
    # Nobody breeds before the table or after it, and its rows without survivors are gone.
    starts, births = np.append(0, edges), np.concatenate([[0], births[: len(edges) - 1], [0]])
    fertility = _schedule(starts, births) if births.any() else 0.0
    max_age = edges[np.isfinite(edges)][-1] or ages[1]
    return AgeModel(
        fertility,
        _schedule(knots, rates),
        max_age,
        migration,
        maturation,
        noise=noise,
        drivers=drivers,
        events=events,
    )


def life_table_mortality(
    ages: ArrayLike,
    *,
    mx: ArrayLike | None = None,
    lx: ArrayLike | None = None,
    nLx: ArrayLike | None = None,
    radix: float | None = None,
    last_width: float | None = None,
    qx: ArrayLike | None = None,
) -> Law:
    """The mortality alone, for an experiment file that has its own fertility."""
    table = life_table(ages, mx=mx, qx=qx, lx=lx, nLx=nLx, radix=radix, last_width=last_width)
    return table.mortality


def _column(name: str, values: ArrayLike, ages: Column) -> Column:
    values = as_fixed(name, values, NON_NEGATIVE, (1,))
    check_length(name, values, len(ages), "age")
    return values


def _last_width(width: float | None, ages: Column) -> float:
    if width is None:
        return ages[-1] - ages[-2]
    check_kind("last_width", width, (int, float, np.number), "a number above 0, or math.inf")
    return np.inf if width == np.inf else as_fixed("last_width", width, POSITIVE)


def _schedule(starts: Column, values: Column) -> Law:
    """The law with each value from its start on, without the pieces that hold no age."""
    kept = np.isfinite(starts) & (np.append(starts[1:], np.inf) > starts)
    starts, values = starts[kept], values[kept]
    return Piecewise(starts[1:], values) if len(values) > 1 else Constant(values[0])


def _check_from_birth(name: str, ages: Column, radix: float | None) -> None:
    if radix is not None:
        raise InputError(f"radix = {radix:g} has no meaning with {name}; leave it out.")
    if ages[0] > 0:
        raise InputError(
            f"ages[0] = {ages[0]:g} is not valid with {name}, which says nothing of the deaths "
            "before it; add a row for age 0, or give lx or nLx."
        )


def _from_chances(edges: Column, chances: Column) -> tuple[Column, Column, Column]:
    _CHANCE.check("qx", chances)
    survivors = np.append(1, np.cumprod(1 - chances))
    if np.isinf(edges[-1]):  # all die in an open interval, which says nothing of how soon
        return _from_survivors(edges, survivors[:-1], None)
    knots, rates, ends = _from_survivors(np.append(edges, np.inf), survivors, None)
    return knots, rates, edges if survivors[-1] > 0 else ends


def _warn_if_open(edges: Column, lived: Column, knots: Column, rates: Column, bred: bool) -> None:
    """The time lived in an open class, taken for a closed one, gives far too low a death rate."""
    left = np.exp(-rates[:-1] @ np.diff(knots))
    beyond = left / rates[-1] if rates[-1] > 0 else np.inf
    means = lived / np.diff(edges)
    slopes = _rates_between(edges[:-1] + np.diff(edges) / 2, means)[-2:]
    # A table of the breeding ages is meant to stop early, with a death rate that is not falling.
    cut_short = (bred or edges[0] > 0) and (slopes[-1] > 0.9 * slopes[0] or means[-1] > 0.8)
    if beyond > 0.1 * lived.sum() and not cut_short:
        warn(
            f"the last class, from age {edges[-2]:g}, may be open: taken to end at {edges[-1]:g}, "
            f"it adds {beyond:.3g} to the {lived.sum():.3g} that nLx adds up to for each birth. "
            f"Give last_width=math.inf (inf in an experiment file) if it is open, or "
            f"last_width={edges[-1] - edges[-2]:g} if it is not."
        )


def _from_survivors(
    edges: Column, survivors: Column, radix: float | None
) -> tuple[Column, Column, Column]:
    if edges[0] == 0 and radix not in (None, survivors[0]):
        raise InputError(f"radix = {radix:g} is not lx = {survivors[0]:g} at age 0; leave it out.")
    radix = survivors[0] if edges[0] == 0 else radix or 1.0
    rows = _living_rows("lx", edges, survivors, radix)
    knots, levels = edges[:rows], survivors[:rows]
    if knots[0] > 0:
        knots, levels = np.append(0, knots), np.append(radix, levels)
    rates = _rates_between(knots, levels)
    if rows == len(survivors):
        return knots, np.append(rates, rates[-1]), edges
    # No finite rate kills all. This one gives the time that evenly spread deaths would give.
    last = 2 / (edges[rows] - edges[rows - 1])
    return knots, np.append(rates, last), np.append(edges[:rows], np.inf)


def _from_time_lived(
    edges: Column, lived: Column, radix: float | None
) -> tuple[Column, Column, Column]:
    radix = radix or 1.0
    rows = _living_rows("nLx / width", edges, lived / np.minimum(np.diff(edges), 1e300), radix)
    if rows < len(lived):  # the last row with survivors holds all the time that they have left
        edges, lived = np.append(edges[:rows], np.inf), lived[:rows]
    closed = edges[np.isfinite(edges)]
    if len(closed) < 3:
        raise InputError("nLx has fewer than two closed intervals with survivors; add rows.")
    widths = np.diff(closed)
    means = lived[: len(widths)] / widths
    levels = _survivors_at_edges(closed, means, radix)

    # One rate for each interval would swing about and go negative. Two never do: they meet where
    # the survivors pass their mean, and there is one such age that gives the right time lived.
    early, late = _log_mean(levels[:-1], means), _log_mean(means, levels[1:])
    share = np.divide(means - late, early - late, np.full_like(means, 0.5), where=early > late)
    if (sudden := (share <= 0) | (share >= 1)).any():
        raise InputError(
            f"nLx implies deaths all at one instant near age {closed[:-1][sudden][0]:g}; "
            "give it with more digits, or give lx."
        )
    knots = np.append(np.column_stack([closed[:-1], closed[:-1] + share * widths]), closed[-1])
    passed = np.append(np.column_stack([levels[:-1], means]), levels[-1])
    if knots[0] > 0:
        knots, passed = np.append(0, knots), np.append(radix, passed)
    rates = _rates_between(knots, passed)
    last = rates[-1] if np.isfinite(edges[-1]) else levels[-1] / lived[-1]
    return knots, np.append(rates, last), edges


def _survivors_at_edges(edges: Column, means: Column, radix: float) -> Column:
    """Estimates that lie between the mean survivors of the intervals on either side."""
    widths = np.diff(edges)
    slopes = _rates_between(edges[:-1] + widths / 2, means)
    first = min(means[0] * np.exp(slopes[0] * widths[0] / 2), np.sqrt(radix * means[0]))
    levels = np.append(first, means * np.exp(-np.append(slopes, slopes[-1]) * widths / 2))
    # Equal means leave no room for a death in either interval.
    flat = np.isclose(np.append(radix, means[:-1]), means, rtol=1e-12, atol=0)
    flat[:-1] |= flat[1:].copy()
    levels[:-1][flat] = levels[1:][flat] = means[flat]
    levels[0] = radix if edges[0] == 0 else levels[0]
    return levels


def _living_rows(name: str, edges: Column, survivors: Column, radix: float) -> int:
    if survivors[0] > radix * (1 + 1e-12):
        raise InputError(
            f"{name} = {survivors[0]:g} at age {edges[0]:g} is above radix = {radix:g}; "
            "give the number of births that the table starts from as radix."
        )
    if survivors[0] == 0:
        raise InputError(f"{name} = 0 at age {edges[0]:g} is not valid; give some survivors.")
    if (rising := np.flatnonzero(survivors[1:] > survivors[:-1] * (1 + 1e-12))).size:
        at = rising[0] + 1
        last = name != "lx" and at == len(survivors) - 1
        hint = ", or set last_width=math.inf if the last class is open" * bool(last)
        raise InputError(
            f"{name} rises to {survivors[at]:g} at age {edges[at]:g}, but survivors cannot; "
            f"correct that row{hint}."
        )
    return int(np.count_nonzero(survivors))


def _rates_between(ages: Column, survivors: Column) -> Column:
    # Rises beyond rounding were refused.
    return np.maximum(np.log(survivors[:-1] / survivors[1:]), 0) / np.diff(ages)


def _log_mean(high: Column, low: Column) -> Column:
    """The mean of an exponential decay from `high` to `low`."""
    return low * special.exprel(np.log(high / low))
