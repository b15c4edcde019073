"""The ages at which a rate jumps, read from the comparisons that its function makes.

Knowing them keeps a quadrature of second order wherever they lie, and gives a threshold age a
gradient, which the comparison itself does not have.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stochpop.core.errors import warn
from stochpop.core.jaxprs import Atom, Jaxpr, called_by, is_literal, with_outputs
from stochpop.core.programs import Constant, Program, broadcast_call

_COMPARISONS = ("lt", "le", "gt", "ge")


def breaks_of(rate: Program | Constant, near: Array) -> Float[Array, "breaks #paths"]:
    """In no order, and with harmless extras: repeats, and 0 for a comparison that has no root.

    Found are comparisons that are linear in age and do not involve `now`. They are solved from
    the age `near`, which also sets the precision.
    """
    if (found := readable_breaks(rate, near)) is not None:
        return found
    warn(
        f"a rate of age could not be read for its jumps under JAX {jax.__version__}. If it has "
        "any, the error is of the first order in dt, and the gradient in the age of a jump is "
        "wrongly 0; halve dt to see the error, and take that slope by differences."
    )
    return jnp.zeros((0, 1), near.dtype)


def readable_breaks(rate: Program | Constant, near: Array) -> Float[Array, "breaks #paths"] | None:
    """As `breaks_of`, but None if the program is not of a form that is known here."""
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
    try:
        return jnp.atleast_2d(broadcast_call(roots, list(rate.parameters), ranks)).T
    except Exception:  # `jax.extend` may change in any way, and the rate can still be called
        return None


def _gaps(jaxpr: Jaxpr, inputs: list[Array], sources: list[frozenset[str]]) -> Iterator[Array]:
    """The difference between the two sides of each comparison of age, in nested functions too."""
    depends: dict[Atom, frozenset[str]] = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], sources, strict=True)
    )
    for equation in jaxpr.eqns:
        operands = [frozenset() if is_literal(atom) else depends[atom] for atom in equation.invars]
        union: frozenset[str] = frozenset().union(*operands)
        depends.update(dict.fromkeys(equation.outvars, union))
        compares = equation.primitive.name in _COMPARISONS and union == {"age"}
        called = called_by(equation) if "age" in union else None
        if not (compares or called):
            continue
        values = jax.core.eval_jaxpr(with_outputs(jaxpr, equation.invars), [], *inputs)
        if called:
            inner, constants = called
            known = [frozenset[str]()] * len(constants)
            yield from _gaps(inner, constants + values, known + operands)
        elif jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
            yield jnp.asarray(values[0] - values[1])
