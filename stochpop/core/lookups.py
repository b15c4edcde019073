"""Finding where a rate looks up a table beyond its ends, for which JAX gives a nearby entry."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stochpop.core.jaxprs import Equation, Jaxpr, called_by, evaluate_equation, follow, type_of
from stochpop.core.tracing import known

_LOOKUPS = ("dynamic_slice", "gather")
# The functions that search a table, and which of their arguments it is.
_SEARCHES = {"_interp": 1, "searchsorted": 0}
# These keep their own indices in range, or test signs for another purpose than indexing.
_SAFE = (*_SEARCHES, "digitize", "remainder", "floor_divide", "_where")


def has_lookups(jaxpr: Jaxpr) -> bool:
    return any(each.primitive.name in _LOOKUPS for each in _equations(jaxpr))


def interpolates(jaxpr: Jaxpr) -> bool:
    return any(map(_holds_its_ends, _equations(jaxpr)))


def with_stray_lookups_changed(
    jaxpr: Jaxpr, inputs: Sequence[Array], interpolation: bool = False
) -> list[Array]:
    """The results if every lookup beyond a table's ends gave another value than JAX's.

    They differ from the true results only where such a lookup is used, so one that is guarded
    by `jnp.where` or by a factor of 0 does not count. `jnp.interp` counts only if asked for.
    """
    signed: dict[int, tuple[Array, Array]] = {}  # whole numbers, by the test of their sign

    def apply(equation: Equation, operands: list[Array]) -> list[Array]:
        name, inner = equation.primitive.name, called_by(equation)
        if inner is not None and equation.params.get("name") not in _SAFE:
            return follow(inner[0], [*inner[1], *operands], apply)
        results = evaluate_equation(jaxpr, equation, operands)
        if interpolation and _holds_its_ends(equation):
            beyond = (operands[0] < operands[1][0]) | (operands[0] > operands[1][-1])
            return [jnp.where(beyond, 2 * results[0] + 1, results[0])]
        if name == "lt" and _is_sign_test(equation):
            signed[id(results[0])] = operands[0], results[0]
        elif name == "select_n" and signed.get(id(operands[0]), [None])[0] is operands[1]:
            # JAX adds the length to a negative index, so a time before a table reads its end.
            return [operands[1]]
        elif name in _LOOKUPS and (stray := _is_stray(equation, operands)) is not None:
            value = results[0]
            return [jnp.where(stray, ~value if value.dtype == bool else 2 * value + 1, value)]
        return results

    return follow(jaxpr, list(inputs), apply)


def unsorted_tables(jaxpr: Jaxpr, inputs: Sequence[Array | None]) -> list[np.ndarray]:
    """The tables that are searched although they do not increase. None is an unknown input."""
    found: list[np.ndarray] = []

    def apply(equation: Equation, operands: list[Array | None]) -> list[Array | None]:
        name = equation.params.get("name")
        if name in _SEARCHES and (table := operands[_SEARCHES[name]]) is not None:
            # With a period, `interp` sorts the table itself.
            periodic = name == "_interp" and any(
                each.primitive.name == "sort"
                for each in _equations(called_by(equation)[0], ())  # type: ignore[index]
            )
            if not periodic and (values := known(table)) is not None:
                found.extend([np.asarray(values)] * bool((~(np.diff(values) >= 0)).any()))
        if name not in _SAFE and (inner := called_by(equation)) is not None:
            return follow(inner[0], [*inner[1], *operands], apply)
        if any(each is None for each in operands):
            return [None] * len(equation.outvars)
        return list(evaluate_equation(jaxpr, equation, operands))

    if any(each.params.get("name") in _SEARCHES for each in _equations(jaxpr)):
        with jax.ensure_compile_time_eval():
            follow(jaxpr, list(inputs), apply)
    return found


def _equations(jaxpr: Jaxpr, closed: tuple[str, ...] = _SAFE) -> Iterator[Equation]:
    for equation in jaxpr.eqns:
        yield equation
        if (inner := called_by(equation)) is not None and equation.params.get("name") not in closed:
            yield from _equations(inner[0], closed)


def _holds_its_ends(equation: Equation) -> bool:
    """Whether it is `jnp.interp` without left, right or period."""
    return equation.params.get("name") == "_interp" and len(equation.invars) == 3


def _is_sign_test(equation: Equation) -> bool:
    left, right = equation.invars
    return jnp.issubdtype(type_of(left).dtype, jnp.integer) and getattr(right, "val", None) == 0


def _is_stray(equation: Equation, operands: list[Array]) -> Array | None:
    """None for a lookup whose author said what lies beyond the ends."""
    last = np.subtract(operands[0].shape, equation.params["slice_sizes"])
    if equation.primitive.name == "dynamic_slice":
        starts = jnp.stack([jnp.asarray(each, int) for each in operands[1:]])
    elif equation.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        starts, last = operands[1], last[list(equation.params["dimension_numbers"].start_index_map)]
    else:
        return None
    return ((starts < 0) | (starts > last)).any()
