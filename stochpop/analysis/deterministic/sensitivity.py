"""The slopes of the intrinsic rate in a model's parameters.

A newborn's discounted births L(r, θ) are 1 at the intrinsic rate, and their slope in r is minus
the mean age of parents. So dr/dθ is ∂L/∂θ over that age, and no root finder is differentiated.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from stochpop.analysis.deterministic.cells import WEIGHTS, Numbers, nodes_of, running
from stochpop.analysis.deterministic.lives import LEAST_GAP, AgeLife, ClassLife, Life
from stochpop.analysis.deterministic.mesh import all_breaks, refine, tabulate, with_breaks
from stochpop.analysis.deterministic.vital import Rates, Sizes, rates_at
from stochpop.core.naming import parameters_of
from stochpop.core.precision import precision
from stochpop.core.programs import Constant
from stochpop.core.tracing import replace

Vector = Numbers  # with an entry for each parameter


def sensitivities_of(life: Life, rate: float) -> dict[str, Numbers]:
    vital, age = life.vital, life.parent_age(rate)
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(_numbers(vital.rates)))
    vector = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
    now = {name: np.float64(value) for name, value in {**life.sizes, "time": vital.time}.items()}
    with precision("float64"):
        if not vector.size:
            return {}
        if isinstance(life, ClassLife):
            used = int(np.sum(np.cumprod(rate + life.exits > 0)))
            slopes = np.array(_class_slopes(vector, vital.rates, now, rate, vital.classes, used))
        else:
            assert isinstance(life, AgeLife)
            slopes = _age_slopes(life, vector, now, rate, age)
    # Breeding by those who outlast the decline would make the rate jump.
    slopes = np.where(np.abs(slopes) > LEAST_GAP**-0.5, np.copysign(np.inf, slopes), slopes / age)
    filled = _filled({name: getattr(vital.model, name) for name in vital.rates}, slopes)
    return {
        name: float(found.value) if np.ndim(found.value) == 0 else found.value
        for name, found in parameters_of(replace(vital.model, **filled)).items()
        if found.parts[0] in filled and found.parts[0] != "migration"
    }


def _age_slopes(life: AgeLife, vector: Vector, now: Sizes, rate: float, age: float) -> Vector:
    if not life.table.hidden_jumps().size:
        edges, end = life.table.edges, life.vital.end
        shares = edges / end if end else np.array([0.0, 1.0])
        shares = np.pad(shares, (0, -len(shares) % 256), "edge")  # few shapes, few compilations
        slopes = _by_autodiff(
            vector, life.vital.rates, now, shares, end, rate, life.gap(rate), min(age, end)
        )
        if np.isfinite(slopes).all():
            return np.array(slopes)
    return np.array([_by_difference(life, vector, at, rate) for at in range(len(vector))])


@jax.jit
@jax.grad
def _by_autodiff(
    vector: Vector,
    rates: Rates,
    now: dict[str, Array],
    shares: Array,
    end: Array,
    rate: Array,
    gap: Array,
    age: Array,
) -> Array:
    """The cells' edges move with the jumps, which is what gives a threshold age its slope."""
    end = _with_numbers(rates, vector)["maturation"]({}) if "maturation" in rates else end
    fertility, mortality, _ = rates_at(
        _with_numbers(rates, vector), {**now, "age": end, "open": jnp.ones(())}, 0
    )
    inside = _with_numbers(
        rates, vector + _tie_breaking(jax.lax.stop_gradient(vector), rates, end, age)
    )
    edges = shares * end
    if "maturation" not in rates:
        edges = jnp.sort(jnp.append(edges, jnp.clip(all_breaks(inside), 0, end)))
    widths, ages = jnp.diff(edges)[:, None], nodes_of(edges)
    values = jax.vmap(lambda at: rates_at(inside, {**now, "age": at, "open": 0 * end}, 0), 0, 1)(
        jnp.where(widths > 0, ages, end / np.pi).ravel()  # a rate may be infinite at an edge
    ).reshape(3, *ages.shape)
    hazard, at_edges = running(edges, values[1])
    births = values[0] * WEIGHTS * widths * jnp.exp(jnp.minimum(-hazard - rate * ages, 300))
    reached = jnp.exp(jnp.minimum(-at_edges[-1] - rate * end, 300))
    return births.sum() + fertility * reached / (
        gap + (mortality - jax.lax.stop_gradient(mortality))
    )


def _tie_breaking(vector: Vector, rates: Rates, end: Array, age: Array) -> Vector:
    """Changes of a billionth that part jumps at one age, and bring them in from 0 and `end`.

    A cell of no width cannot tell which side of each jump it is on, and so whose slope it holds.
    """

    def uneven(count: int) -> np.ndarray:
        return 1 + np.sqrt(np.arange(2, count + 2) * np.e) % 1

    def spread(vector: Vector) -> Array:
        breaks = all_breaks(_with_numbers(rates, vector))
        return jnp.abs(breaks - jax.lax.stop_gradient(end) / np.e) @ uneven(len(breaks))

    pull = jax.grad(spread)(vector)
    step = -1e-9 * age * uneven(len(vector))[::-1] ** 2 / jnp.where(pull == 0, 1, pull)
    return jax.lax.stop_gradient(jnp.where(pull == 0, 0, step))


def _by_difference(life: AgeLife, vector: Vector, at: int, rate: float) -> float:
    """For jumps that cannot be read from the function, and which autodiff would take as fixed."""

    def births(change: float) -> float:
        moved = vector + change * (np.arange(len(vector)) == at)
        vital = life.vital.with_rates(_with_numbers(life.vital.rates, moved))
        edges = with_breaks(vital, np.append(life.table.edges, vital.end))
        table = refine(refine(tabulate(vital, life.sizes, edges)), rate)
        return AgeLife(vital, life.sizes, table).log_births(rate)

    step = 1e-5 * abs(vector[at])
    if step == 0:  # a rate may not be valid below 0
        return (births(1e-8) - births(0.0)) / 1e-8
    return (births(step) - births(-step)) / (2 * step)


@functools.partial(jax.jit, static_argnums=(4, 5))
@jax.grad
def _class_slopes(
    vector: Vector, rates: Rates, now: dict[str, Array], rate: Array, classes: int, used: int
) -> Array:
    fertility, mortality, progression = rates_at(_with_numbers(rates, vector), now, classes)
    exits = (rate + mortality + progression)[:used]
    stays = jnp.cumprod(jnp.append(1, progression[: used - 1]) / exits)
    return fertility[:used] @ stays + fertility[used:].sum() / LEAST_GAP


def _numbers(rates: Rates) -> dict[str, PyTree]:
    return {k: v.value if isinstance(v, Constant) else v.parameters for k, v in rates.items()}


def _with_numbers(rates: Rates, vector: Vector) -> Rates:
    return {
        name: replace(
            rates[name], **{"value" if isinstance(rates[name], Constant) else "parameters": numbers}
        )
        for name, numbers in _filled(_numbers(rates), vector).items()
    }


def _filled(tree: PyTree, vector: Vector) -> PyTree:
    """The tree with its real numbers taken from the vector, in order."""
    leaves, structure = jax.tree.flatten(tree)
    used = 0
    for place, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[place] = vector[used : used + leaf.size].reshape(leaf.shape)
            used += leaf.size
    return jax.tree.unflatten(structure, leaves)
