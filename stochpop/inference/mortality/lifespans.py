"""A cohort's table of deaths, from the lifespans of its individuals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.checks import POSITIVE, as_fixed
from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector
from stochpop.inference.mortality.deaths import Deaths

_MOST_DIGITS = 6


def cohort_of(ages: Vector, died: np.ndarray, width: ArrayLike | None) -> Deaths:
    """All are followed from age 0. Those that did not die were last seen alive at their age.

    A death falls within `width` after its age, or by default within the ages' rounding of it.
    """
    if not ages.any():
        raise InputError("all the ages are 0; give the age at which each died or was last seen.")
    finest = 10.0 ** (np.ceil(np.log10(ages.max())) - _MOST_DIGITS)
    # In whole half steps, so that the end of one class is exactly the start of the next.
    steps = 2 * np.rint(ages / finest).astype(np.int64)
    if width is None:
        length = int(np.gcd.reduce(steps))
        starts = np.unique(steps[died])
        if len(starts) == died.sum() and finest <= 1:  # without ties, a wide step may be chance
            length = math.gcd(length, 2 * round(1 / finest))
        starts -= length // 2
    else:
        width = as_fixed("widths", width, POSITIVE)
        length, starts = 2 * max(round(width / finest), 1), np.unique(steps[died])
    ends = starts + length
    if (overlaps := np.flatnonzero(ends[:-1] > starts[1:] + 4)).size:  # by more than rounding
        raise InputError(
            f"the deaths at ages {starts[overlaps[0]] * finest / 2:g} and "
            f"{starts[overlaps[0] + 1] * finest / 2:g} are closer than widths = {width:g}; "
            "give the time between checks, or leave widths out."
        )
    starts, ends = np.maximum(starts, 0), np.minimum(ends, np.append(starts[1:], ends[-1:]))
    lost = np.sort(steps[~died])
    within = np.searchsorted(starts, lost) > np.searchsorted(ends, lost, "right")
    edges = np.unique(np.concatenate([[0], starts, ends, lost[~within]]))
    rows, widths = len(edges) - 1, np.diff(edges)
    deaths = np.bincount(np.searchsorted(edges, steps[died], "right") - 1, minlength=rows)
    through = len(lost) - np.searchsorted(lost, edges[1:])
    # One that is lost in the course of a class was at risk for that share of it.
    row = np.searchsorted(edges, lost[within], "right") - 1
    partly = np.bincount(row, (lost[within] - edges[row]) / widths[row], minlength=rows)
    alive = np.cumsum(deaths[::-1])[::-1] + through + partly
    scale = 2 / finest
    return Deaths(edges[:-1] / scale, widths / scale, deaths.astype(float), None, alive * 1.0)


def pooled(table: Deaths) -> Deaths:
    """Wider classes with the same survivorship, to draw, if the deaths have slivers of their own.

    The observed rate in a sliver around one death says only how finely the age was written.
    """
    fatal = table.deaths > 0
    if table.alive is None or not 0 < table.widths[fatal].sum() < table.widths.sum() / 2 < np.inf:
        return table
    if not np.allclose(table.ages[1:], (table.ages + table.widths)[:-1]):
        return table
    before = np.cumsum(table.deaths) - table.deaths
    total = table.deaths.sum()
    pools = np.minimum(before, total - 1) // np.ceil(np.sqrt(total))
    firsts = np.unique(pools, return_index=True)[1]
    deaths = np.add.reduceat(table.deaths, firsts)
    chances = np.divide(table.deaths, table.alive, np.zeros(len(fatal)), where=fatal)
    alive = deaths / (1 - np.multiply.reduceat(1 - chances, firsts))
    return Deaths(table.ages[firsts], np.add.reduceat(table.widths, firsts), deaths, None, alive)
