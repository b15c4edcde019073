"""The ages at which a rate jumps, read from the comparisons that its function makes.

Knowing them keeps a quadrature of second order wherever they lie, and gives a threshold age a
gradient, which the comparison itself does not have.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

from stochpop.core.programs import Constant, Program, broadcast_call, with_outputs

_COMPARISONS = ("lt", "le", "gt", "ge")


def breaks_of(rate: Program | Constant, near: Array) -> Float[Array, "breaks #paths"]:
    """In no order, and with harmless extras: repeats, and 0 for a comparison that has no root.

    Found are comparisons that are linear in age and do not involve `now`. They are solved from
    the age `near`, which also sets the precision.
    """
    if isinstance(rate, Constant) or "age" not in rate.reads:
        return jnp.zeros((0, 1), near.dtype)
    fixed = len(rate.constants) + len(rate.parameters)
    sources = [frozenset[str]()] * fixed + [frozenset([name]) for name in rate.reads]

    def roots(*parameters: Array) -> Array:
        def gaps(age: Array) -> Array:
            inputs = [*rate.constants, *parameters, *(age for _ in rate.reads)]
            found = [gap.ravel() for gap in _gaps(rate.code.jaxpr, inputs, sources)]
            return jnp.concatenate([jnp.zeros(0, near.dtype), *found], dtype=near.dtype)

        gap, slope = jax.jvp(gaps, (near,), (jnp.ones_like(near),))
        usable = (slope != 0) & jnp.isfinite(gap / slope)
        return jnp.where(usable, near - jnp.where(usable, gap, 0) / jnp.where(usable, slope, 1), 0)

    ranks = rate.code.ranks[: len(rate.parameters)]
    return jnp.atleast_2d(broadcast_call(roots, list(rate.parameters), ranks)).T


def _gaps(jaxpr: Any, inputs: list[Any], sources: list[frozenset[str]]) -> Iterator[Array]:
    """The difference between the two sides of each comparison of age, in nested functions too."""
    depends = dict(zip([*jaxpr.constvars, *jaxpr.invars], sources, strict=True))
    for equation in jaxpr.eqns:
        operands = [
            frozenset() if isinstance(atom, Literal) else depends[atom] for atom in equation.invars
        ]
        union: frozenset[str] = frozenset().union(*operands)
        depends.update(dict.fromkeys(equation.outvars, union))
        compares = equation.primitive.name in _COMPARISONS and union == {"age"}
        if not (compares or (equation.primitive.name == "jit" and "age" in union)):
            continue
        values = jax.core.eval_jaxpr(with_outputs(jaxpr, equation.invars), [], *inputs)
        if not compares:
            inner = equation.params["jaxpr"]
            constants = list(getattr(inner, "consts", ()))
            known = [frozenset[str]()] * len(constants)
            yield from _gaps(getattr(inner, "jaxpr", inner), constants + values, known + operands)
        elif jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            yield jnp.asarray(values[0] - values[1])
