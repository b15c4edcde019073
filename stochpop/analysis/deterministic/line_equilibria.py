"""The equilibria of a life that runs along one line, by age or by class."""

import dataclasses

import numpy as np

from stochpop.analysis.deterministic.age_curve import AgeCurve
from stochpop.analysis.deterministic.balance import (
    Balance,
    candidates,
    class_stays,
    distinct,
    feedbacks_of,
    polish,
)
from stochpop.analysis.deterministic.cells import integral, march, nodes_of
from stochpop.analysis.deterministic.linearised import AgeEquation, Feedback, class_roots
from stochpop.analysis.deterministic.mesh import Table, first_edges, refine, tabulate
from stochpop.analysis.deterministic.sensitivity import LEAST_GAP
from stochpop.analysis.deterministic.steady import Equilibrium
from stochpop.analysis.deterministic.vital import (
    CLASS_RATES,
    Sizes,
    Vital,
    check_rates,
    sizes_of,
)
from stochpop.core.errors import InputError, warn

_NOBODY = sizes_of(0.0, 0.0)
_ROUNDING = 1e-9  # the share of a count by which it may be below 0 and still be taken for 0
# Ages to which fewer than exp(−depth) survive are not resolved, unless migrants arrive there.
_DEPTH, _DEPTH_WITH_MIGRATION = 80, 2000


def line_equilibria(vital: Vital) -> list[Equilibrium]:
    feedbacks = feedbacks_of(vital)
    if vital.classes:
        check_rates(vital(_NOBODY), CLASS_RATES, None, _NOBODY)
        balance, found = Balance(vital, feedbacks, None), [_by_class(vital, _NOBODY, 0.0, 0.0)]
    else:
        empty = _resolved(vital, _NOBODY, first_edges(vital, 32))
        balance = Balance(vital, feedbacks, empty.edges)
        found = [] if empty.rates[2].any() else [_by_age(empty, feedbacks, 0.0, 0.0)]

    for place, refined in _zeros(balance):
        found.append(_at(refined, place))
    return [each for each in found if each]


def _zeros(balance: Balance) -> list[tuple[np.ndarray, Balance]]:
    """Each zero, with the balance on cells that resolve the rates there."""
    zeros: list[tuple[np.ndarray, Balance]] = []
    missed = []
    for guess in candidates(balance):
        place, refined = polish(balance, guess), balance
        while refined.edges is not None:
            sizes = balance.sizes(guess if place is None else place)
            table = _resolved(balance.vital, sizes, refined.edges)
            _refuse_moving_jumps(table)
            if len(table.edges) == len(refined.edges):
                break
            refined = dataclasses.replace(balance, edges=table.edges)
            place = polish(refined, guess)
        if place is None:
            missed += [] if balance.open_class_grows(guess) else [guess]
        elif len(distinct(np.array([*(zero for zero, _ in zeros), place]), 1e-6)) > len(zeros):
            zeros.append((place, refined))
    for guess in distinct(np.reshape(missed, (-1, len(balance.feedbacks))), 0.01):
        if not any(np.abs(guess - zero).max() < 0.01 for zero, _ in zeros):
            warn(
                f"growth changes sign or almost stops near a size of {np.exp(guess[0]):.5g} "
                "without an equilibrium, as where a rate jumps; the population may hover there."
            )
    return zeros


def _resolved(vital: Vital, sizes: Sizes, edges: np.ndarray) -> Table:
    depth = _DEPTH_WITH_MIGRATION if "migration" in vital.rates else _DEPTH
    return refine(tabulate(vital, sizes, edges), depth=depth)


def _refuse_moving_jumps(table: Table) -> None:
    if not (jumps := table.hidden_jumps()).size:
        return
    sizes = sizes_of(table.sizes["juveniles"] * 1.001, table.sizes["adults"] * 1.002)
    moved = _resolved(table.vital, sizes, table.edges).hidden_jumps()
    if not (fixed := np.isclose(jumps[:, None], moved, 1e-7, 0).any(1)).all():
        raise InputError(
            f"a rate jumps at an age, near {jumps[~fixed][0]:.4g}, that depends on the size of "
            "the population; make the change gradual, as with jax.nn.sigmoid."
        )


def _at(balance: Balance, place: np.ndarray) -> Equilibrium | None:
    rows = balance.conditions(place[None])[0]
    # Each row is weighted by how well it is known, which is by the size of what cancels in it.
    weights = np.abs(rows[:, :2]).max(1) + np.r_[1, balance.typical_rate, np.zeros(len(place))]
    rows = rows / np.maximum(weights, LEAST_GAP)[:, None]
    births, open_count = np.linalg.lstsq(rows[:, :2], -rows[:, 2])[0]
    sizes, vital = balance.sizes(place), balance.vital
    if min(births, open_count) < -_ROUNDING * max(abs(births), abs(open_count), sizes["total"]):
        return None  # the equations balance, but with fewer than nobody
    births, open_count = max(float(births), 0.0), max(float(open_count), 0.0)
    if balance.edges is None:
        return _by_class(vital, sizes, births, open_count)
    return _by_age(tabulate(vital, sizes, balance.edges), balance.feedbacks, births, open_count)


def _by_class(vital: Vital, sizes: Sizes, births: float, last: float) -> Equilibrium | None:
    fertility, mortality, progression = vital(sizes)
    stays = class_stays(mortality, progression)[0] if births else np.zeros(vital.classes - 1)
    classes = np.append(births * stays, last)
    if min(fertility.min(), progression.min()) < 0:
        _warn_negative("a fertility or a progression", sizes)
        return None
    classes.flags.writeable = False
    roots = class_roots(vital, sizes, classes)
    return Equilibrium(float(classes.sum()), births, roots, classes=classes)


def _by_age(
    table: Table, feedbacks: tuple[Feedback, ...], births: float, open_count: float
) -> Equilibrium | None:
    vital, edges = table.vital, table.edges
    fertility, mortality, migration = table.rates
    density = march(edges, mortality, migration, births)[0]
    if density.min() < -_ROUNDING * np.abs(density).max():
        _warn_negative("the density that emigration leaves", table.sizes)
        return None
    if table.sizes["total"] and min(fertility.min(), table.open[0]) < 0:
        _warn_negative("a fertility", table.sizes)
        return None
    table.check()
    juveniles, adults = (
        float(
            integral(edges, density * Feedback(young, not young, ()).counts(vital, nodes_of(edges)))
        )
        for young in (True, False)
    )
    adults += open_count
    decay = max(table.open[1], LEAST_GAP)
    return Equilibrium(
        total=juveniles + adults,
        births=births,
        _stability=AgeEquation(table, feedbacks, births, open_count).roots(),
        stages=dict(zip(vital.held.description.stages, (juveniles, adults), strict=False)) or None,
        density=AgeCurve(edges, density, open_count * decay, decay),
    )


def _warn_negative(what: str, sizes: Sizes) -> None:
    warn(
        f"the equations balance at a size of {sizes['total']:.5g}, but {what} is negative there, "
        "so it is not listed; keep it from going below 0."
    )
