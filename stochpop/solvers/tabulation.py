"""Turning a user's density, which may be any Python function of age, into a `Profile`."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.errors import InputError
from stochpop.core.naming import parameters
from stochpop.core.parameters import PerPath
from stochpop.core.purity import refusing_draws
from stochpop.core.tracing import arrays_for, is_traced, known
from stochpop.core.types import Numbers
from stochpop.solvers.profile import CELLS_PER_STEP, Profile, sample_ages

Density: TypeAlias = Callable[[Numbers], Numbers]  # a user's, which may take only single numbers

_TAIL_CELLS = 16_384  # of growing width, beyond the even ones
_TAIL_REACH = 1e9  # in cells
_NEGLIGIBLE = 1e-12  # of the density's peak
_SCAN = 2**16  # points over the even cells
_SCANNED_TAIL = _TAIL_CELLS // 2  # which reaches 8,000 steps of age further
_MISSED = 1e-3  # of the whole population: less is within the error of a step
_MOST_CUT = 256  # cells
_ENDLESS = 1e-4  # of everybody; with more in the last twentieth of the tail, it has no end
# A jump is this many times the change beside it, and at least this share of the peak.
_JUMP_RATIO, _LEAST_JUMP = 8, 1e-4
_BISECTIONS = 20  # which place a jump within a millionth of the scan's spacing


def tabulate(density: Density, dt: float, steps: int) -> Profile:
    """Over all ages: even cells for `steps` steps, then ever wider ones."""
    for name, value in parameters(density).items():
        if isinstance(value, PerPath):
            raise InputError(
                f"{name} = {value!r} is not valid in a density, which all paths share; "
                "give a number, or draw the start's totals per path."
            )
    cell = dt / CELLS_PER_STEP
    even = cell * np.arange(steps * CELLS_PER_STEP)
    edges = np.append(even, even[-1] + cell * np.geomspace(1, _TAIL_REACH, _TAIL_CELLS))
    edges = _distinct(edges)
    with jax.ensure_compile_time_eval():
        with refusing_draws("density", getattr(density, "function", density)):
            edges = _onto_jumps(density, edges)
        edges = _resolving(density, edges, len(even))
        values = _until_gone(density, sample_ages(edges).ravel())
    profile = Profile(edges, values.reshape(-1, 2, 1))
    older = known(profile.older)
    if older is not None and older[-_TAIL_CELLS // 20, 0] > _ENDLESS * older[0, 0]:
        raise InputError(
            f"the density has not fallen to 0 by age {edges[-_TAIL_CELLS // 20]:.2g}, so the "
            "population is endless; make it 0 above some age, with jnp.where."
        )
    return profile


def _resolving(density: Density, edges: np.ndarray, even: int) -> np.ndarray:
    """The edges, with more wherever a cell's two samples miss what a fine scan finds there."""
    scanned = edges[: even + _SCANNED_TAIL + 1]
    for closeness in (1, 16):  # the second only if nobody is found
        pieces = np.where(np.arange(len(scanned) - 1) < even, max(_SCAN // even, 8), 16) * closeness
        cell = np.repeat(np.arange(len(pieces)), pieces)
        widths = (np.diff(scanned) / pieces)[cell]
        fine = scanned[cell] + widths * (np.arange(len(cell)) - (pieces.cumsum() - pieces)[cell])
        if (finite := _finite(density, fine + widths / 2)) is None:
            return edges
        if (values := finite).any():
            break
    counts, seen = np.bincount(cell, values * widths), _counts(density, scanned)
    allowed, jumps = _MISSED * np.abs(counts).sum(), _jumps(density, fine + widths / 2, values)
    worst = np.argsort(-np.abs(counts - seen))[:_MOST_CUT]
    cut = np.isin(cell, worst[np.abs(counts - seen)[worst] > allowed / _MOST_CUT])
    finer = np.unique(np.concatenate([scanned, fine[cut], jumps]))
    owners = np.searchsorted(scanned, finer[:-1], side="right") - 1
    if np.abs(np.bincount(owners, _counts(density, finer)) - seen).sum() <= allowed:
        return edges
    return _distinct(np.union1d(edges, finer))


def _counts(density: Density, edges: np.ndarray) -> np.ndarray:
    values = _finite(density, sample_ages(edges).ravel())
    assert values is not None
    return values.reshape(-1, 2).mean(1) * np.diff(edges)


def _distinct(edges: np.ndarray) -> np.ndarray:
    return edges[np.append(True, np.diff(edges.astype(np.float32)) > 0)]


def _finite(density: Density, ages: np.ndarray) -> np.ndarray | None:
    """None if the density is traced."""
    values = known(_call(density, ages))
    return None if values is None else np.where(np.isfinite(values), values, 0)


def _onto_jumps(density: Density, edges: np.ndarray) -> np.ndarray:
    """The edges, with the nearest moved onto each jump, which a cell's samples would misplace."""
    ages = sample_ages(edges).ravel()
    if (values := _finite(density, ages)) is None:
        return edges
    jumps, moved = _jumps(density, ages, values), edges.copy()
    moved[np.searchsorted((edges[1:] + edges[:-1]) / 2, jumps).clip(1, len(edges) - 2)] = jumps
    return moved if len(_distinct(moved)) == len(edges) else edges


def _jumps(density: Density, ages: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By bisection, wherever a change between samples stands out from those beside it."""
    changes = np.abs(np.diff(values))
    beside = np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1]))
    jumps = np.flatnonzero(
        (changes > _JUMP_RATIO * beside) & (changes > _LEAST_JUMP * np.abs(values).max())
    )
    low, high = ages[jumps], ages[jumps + 1]
    for _ in range(_BISECTIONS if len(jumps) else 0):
        middle = (low + high) / 2
        seen = _finite(density, middle)
        before = np.abs(seen - values[jumps]) < np.abs(seen - values[jumps + 1])
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return (low + high) / 2


def _until_gone(density: Density, ages: np.ndarray) -> Numbers:
    """The density, with 0 at the great ages where its formula, or its slope, overflows."""
    values = _call(density, ages)
    arrays = arrays_for(values)
    seen = values if arrays is np else jax.lax.stop_gradient(values)
    finite = arrays.where(arrays.isfinite(seen), arrays.abs(seen), 0)
    last = arrays.where(finite > _NEGLIGIBLE * finite.max(), ages, 0).max()
    past = (ages > last) & ((arrays.roll(seen, 1) == 0) | (arrays.roll(finite, 1) > 0))
    gone = (past & (arrays.roll(ages, 1) > last) & (finite == 0) & (last > 0)).cumsum() > 0
    if arrays is not np and (mask := known(gone)) is not None:
        values = _call(density, np.where(mask, ages[0], ages))
    elif arrays is not np:
        # A density written for NumPy cannot take traced ages, and keeps the first evaluation.
        with contextlib.suppress(TypeError):
            values = jnp.broadcast_to(density(jnp.where(gone, ages[0], ages)), ages.shape)
    values = arrays.where(gone, 0, values)
    if (numbers := known(values)) is not None:
        worst = np.argmin(np.isfinite(numbers) & (numbers >= 0))
        NON_NEGATIVE.check(f"density({ages[worst]:.6g})", numbers[worst])
    return values


def _call(density: Density, ages: np.ndarray) -> Numbers:
    def one(age: float) -> Numbers:
        try:
            return density(age)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            return np.nan

    with np.errstate(all="ignore"):
        try:
            values = density(ages)
        except (TypeError, ValueError):
            values = list(map(one, ages.tolist()))
    values = jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
    if values.shape not in ((), ages.shape):
        raise InputError(f"density returned shape {values.shape}; return one number for each age.")
    return arrays_for(values).broadcast_to(values, ages.shape)
