"""A model at zero density, and its growth by simulation over any horizon."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked
from stochpop.core.programs import Now
from stochpop.core.tracing import arrays_for, replace
from stochpop.ensemble.health import Health
from stochpop.models.age import AgeModel, has_migration
from stochpop.models.base import Model
from stochpop.models.classes import ClassModel
from stochpop.models.starts import Start
from stochpop.noise.generator import Stream
from stochpop.solvers.base import Solver, State

_MOST_STEPS_UNSCALED = 16
_BURN_IN = 0.2


class _Empty(Now):
    """`now` with every count at 0."""

    def __init__(self, now: Any, quantities: tuple[str, ...]) -> None:
        self._now, self._quantities = now, quantities

    def __getattr__(self, name: str) -> Array:
        is_count = name != "time" and name in self._quantities
        return jnp.zeros(()) if is_count else getattr(self._now, name)


class _AtZero(eqx.Module):
    function: Any
    quantities: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments[:-1], _Empty(arguments[-1], self.quantities))


def linearised(model: Model) -> Model:
    """The model with its rates and its noise held at zero density."""

    def visit(node: Any) -> Any:
        changes = {}
        for field in dataclasses.fields(node):
            value, declared = getattr(node, field.name), field.metadata.get("declared")
            # A law of age alone is left as it is, so that it keeps its exact integral.
            if declared and "now" in declared.arguments and callable(value):
                if not hasattr(value, "cumulative"):
                    changes[field.name] = _AtZero(value, model.quantities)
            elif not field.metadata.get("static"):
                changes[field.name] = jax.tree.map(
                    lambda part: visit(part) if isinstance(part, Checked) else part,
                    value,
                    is_leaf=lambda part: isinstance(part, Checked),
                )
        return replace(node, **changes)

    if has_migration(model):
        raise InputError(
            "the model has migration, which no growth rate per individual describes; "
            "use dataclasses.replace(model, migration=None) for the closed population."
        )
    return visit(model)


def _falling(age: Array, size: float, scale: float) -> Array:
    return size / scale * jnp.exp(-5 * age / scale)


def some_of_each(model: Model, size: float) -> Start:
    """A start with every age present, whose counts are proportional to `size`."""
    if isinstance(model, ClassModel):
        return Start(classes=jnp.full(model.classes, size))
    if isinstance(model, AgeModel):
        return Start(density=lambda age: _falling(age, size, model.max_age))
    return Start(juveniles=size, adults=size)


def growth_of_paths(solvers: tuple[Solver, Solver], stream: Stream) -> tuple[Array, Health]:
    """The kernel: each path's growth rate. The second solver starts with twice as many."""
    solver, doubled = (each.for_paths(stream) for each in solvers)
    state, grid = solver.start(stream), solver.grid
    length = min(solver.longest_block, _MOST_STEPS_UNSCALED)
    blocks = max(grid.steps // length, 1)
    are_counts = jax.tree_util.tree_map_with_path(_is_count, state, doubled.start(stream))

    def to_one(state: State) -> State:
        total = solver.total(state)
        return jax.tree.map(
            lambda leaf, is_count: (
                leaf if is_count is None else jnp.where(is_count, leaf / total, leaf)
            ),
            state,
            are_counts,
        )

    def block(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (state, mean, health), (first, share) = carry, inputs
        after, trace = solver.advance(state, stream, first, length, length)
        health = health.after_block(solver, state, after, trace, first, length)
        # The ages of the arbitrary start are no fault of the model.
        health = health._replace(overhang=jnp.where(share > 0, health.overhang, 0))
        # A running mean, since a float32 sum would drop the late terms of a long run.
        mean += share * (jnp.log(solver.total(after)) / (length * grid.dt) - mean)
        return (to_one(after), mean, health), None

    carry = (to_one(state), jnp.zeros_like(solver.total(state)), Health.of(solver, state))
    weights = taper((np.arange(blocks) + 0.5) / blocks, _BURN_IN, 1)
    shares = (weights / np.maximum(weights.cumsum(), 1e-300)).astype(grid.dtype)
    return jax.lax.scan(block, carry, (length * jnp.arange(blocks), shares))[0][1:]


def taper(at: Any, begins: float, ends: float) -> Any:
    """Weights for a mean over time that a part cycle at either end does not bias."""
    arrays, share = arrays_for(at), (at - begins) / (ends - begins)
    return arrays.where((share > 0) & (share < 1), arrays.sin(np.pi * share) ** 2, 0)


def _is_count(place: Any, single: Array, double: Array) -> Array | None:
    """A state also holds shares, survivals and logarithms, which do not double with the start."""
    if "noise" in jax.tree_util.keystr(place) or not jnp.issubdtype(single.dtype, jnp.floating):
        return None
    return (jnp.abs(double - 2 * single) <= jnp.abs(double - single)).all()
