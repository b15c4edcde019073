"""Age cells on which a model's rates are smooth, so that integrals over age are exact."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.analysis.deterministic.cells import (
    AT_EDGES,
    WEIGHTS,
    Edges,
    divided,
    nodes_of,
    running,
)
from stochpop.analysis.deterministic.vital import Rates, Sizes, Vital, check_rates
from stochpop.core.errors import InputError
from stochpop.core.precision import precision
from stochpop.core.programs import Program
from stochpop.solvers.age.breaks import readable_breaks

_NAMES = ("fertility", "mortality", "migration")
_TOLERANCE = 1e-12  # of an integral, for each cell: a little above float64's rounding
_MOST_CELLS = 50_000  # a jump takes tens of cells, so more means a rate that is nowhere smooth
_INSIDE = 1e-14  # how far within a cell its edges are probed, relative to the age


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The rates at one size of the population."""

    vital: Vital
    sizes: Sizes
    edges: Edges
    ages: Float[np.ndarray, "cells nodes+2"]  # the nodes, between a probe at either edge
    values: Float[np.ndarray, "3 cells nodes+2"]
    open: Float[np.ndarray, " 3"]  # the rates of the open class

    @property
    def rates(self) -> Float[np.ndarray, "3 cells nodes"]:
        return self.values[..., 1:-1]

    @functools.cached_property
    def hazard(self) -> tuple[Float[np.ndarray, "cells nodes"], Edges]:
        return running(self.edges, self.rates[1])

    def check(self) -> None:
        everywhere = np.column_stack([self.values.reshape(3, -1), self.open])
        check_rates(everywhere, _NAMES, np.append(self.ages, self.edges[-1]), self.sizes)
        mortality = self.vital.rates.get("mortality")
        exact = mortality.integral if isinstance(mortality, Program) else None
        if exact is None:
            return
        # The solver follows `cumulative`, which would see a sudden drop that the rate does not.
        hazard = self.hazard[1]
        stated = self.vital.with_rates({"fertility": exact, "mortality": exact})
        gap = np.abs(stated(self.sizes, self.edges)[0] - hazard)
        if (wrong := (gap > 1e-6) & (hazard < 15)).any():
            raise InputError(
                f"mortality.cumulative is not the integral of mortality by age "
                f"{self.edges[wrong][0]:.4g}; if a survivorship drops there, make it continuous."
            )

    def hidden_jumps(self) -> Float[np.ndarray, " jumps"]:
        """The ages at which a rate jumps, other than by a comparison that `breaks_of` reads."""
        ages, found = self.ages.ravel(), []
        close = np.diff(ages) < 1e-8 * ages[1:]
        for name, rate in zip(_NAMES, self.values.reshape(3, -1), strict=True):
            if name in self.vital.rates:
                local = np.maximum(np.abs(rate[1:]), np.abs(rate[:-1]))
                typical = np.median(np.abs(rate[rate != 0])) if rate.any() else 0
                jumps = ages[1:][close & (np.abs(np.diff(rate)) > 1e-6 * (local + typical))]
                known = _known_breaks({name: self.vital.rates[name]})
                found.append(jumps[~np.isclose(jumps[:, None], known, 1e-11, 0).any(1)])
        return np.concatenate(found)


def first_edges(vital: Vital, cells: int) -> Edges:
    """So many even cells, finer towards birth, and cut at every known jump."""
    end = vital.end
    if end == 0:
        return np.zeros(2)
    even = np.linspace(0, 1, 2 if "maturation" in vital.rates else cells + 1)
    edges = end * np.append(even, even[1] * 4.0 ** -np.arange(1, 9))
    return with_breaks(vital, np.append(edges, vital.maturation or 0))


def with_breaks(vital: Vital, edges: np.ndarray) -> Edges:
    return np.unique(np.clip(np.append(edges, _known_breaks(vital.rates)), 0, vital.end))


def tabulate(vital: Vital, sizes: Sizes, edges: Edges) -> Table:
    margin = np.minimum(_INSIDE * edges[1:], np.diff(edges) / 200)
    ages = np.column_stack([edges[:-1] + margin, nodes_of(edges), edges[1:] - margin])
    values = vital(sizes, np.append(ages, vital.end), np.arange(ages.size + 1) == ages.size)
    return Table(vital, sizes, edges, ages, values[:, :-1].reshape(3, *ages.shape), values[:, -1])


def refine(table: Table, growth: float = 0.0, depth: float = 700.0) -> Table:
    """Cut cells until they resolve the rates, and survivorship × exp(−growth × age).

    Ages to which less than exp(−depth) survive are left as they are.
    """
    for _ in range(300):
        if not np.isfinite(table.values).all():
            table.check()
        rough = _rough(table, growth, depth) & (np.diff(table.edges) > 1e-12 * table.edges[1:])
        if not rough.any():
            return table
        if len(rough) > _MOST_CELLS:
            break
        table = tabulate(table.vital, table.sizes, divided(table.edges, np.where(rough, 4, 1)))
    raise InputError(
        f"the rates cannot be integrated near age {table.edges[np.argmax(rough)]:.4g}; "
        "make them finite, and smooth between a limited number of jumps."
    )


def _rough(table: Table, growth: float, depth: float) -> np.ndarray:
    widths = np.diff(table.edges)
    exponent = table.hazard[1] + growth * table.edges
    # A polynomial through the nodes that also meets the rate at both edges has resolved it.
    misfit = np.abs(table.rates @ AT_EDGES - table.values[..., [0, -1]]).max(-1) * widths
    amounts = np.abs(table.rates) @ WEIGHTS * widths
    weight = np.exp(exponent.min() - exponent[:-1])
    rough = misfit[0] * weight > _TOLERANCE * (amounts[0] * weight).sum()
    # Where survivors run out, as under 1 − age / limit, the mortality is mostly rounding.
    rough |= misfit[1] * np.maximum(weight, 1e-9) > _TOLERANCE * (1 + amounts[1])
    rough |= misfit[2] > _TOLERANCE * amounts[2].sum()
    rough |= amounts[1] + abs(growth) * widths > 3
    return rough & (np.abs(exponent[:-1]) < depth)


def all_breaks(rates: Rates) -> Float[Array, " breaks"]:
    """Those that cannot be read are found by `refine`, and get their slopes by differences."""
    found = (readable_breaks(rate, jnp.zeros(())) for rate in rates.values())
    return jnp.concatenate([jnp.zeros(0), *(each.ravel() for each in found if each is not None)])


_compiled_breaks = jax.jit(all_breaks)


def _known_breaks(rates: Rates) -> np.ndarray:
    by_age = {name: rate for name, rate in rates.items() if "age" in rate.reads}
    with precision("float64"):
        found = [np.asarray(_compiled_breaks({"rate": rate})) for rate in by_age.values()]
    return np.concatenate([np.zeros(0), *found])
