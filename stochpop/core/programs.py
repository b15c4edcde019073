"""Rate functions, traced afresh on every call into what they compute and the numbers they use.

JAX would otherwise know a function only by its identity. A new lambda with another constant
would compile again, and an old one whose global had changed would silently give the old result.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array, PyTree

from stochpop.core.errors import InputError, suggest
from stochpop.core.parameters import Checked, Declaration, Distribution, PerPath
from stochpop.core.tracing import replace

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Now:
    """What a rate may depend on: `time`, `total` and, with stages, `juveniles` and `adults`."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = values
        self._read: set[str] = set()

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "`now` was used as a number, perhaps as an age; read now.time or now.total from it, "
            "and use a law of age only in an AgeModel."
        )

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            remedy = suggest(name, self._values)
            if name in ("juveniles", "adults"):
                remedy = "read now.total, or give an AgeModel a maturation."
            raise InputError(f"this model has no now.{name}; {remedy}")
        self._read.add(name)
        return self._values[name]


class Constant(eqx.Module):
    """A number where a function could stand."""

    value: Array
    reads: tuple[str, ...] = eqx.field(static=True, default=())

    def __call__(self, now: Mapping[str, Array]) -> Array:
        return self.value


@dataclasses.dataclass(frozen=True)
class _Code:
    fingerprint: tuple[str | bytes, ...]
    ranks: tuple[int, ...]
    jaxpr: Any = dataclasses.field(compare=False)


class Program(eqx.Module):
    """A traced function of single numbers, to be called on arrays that broadcast together."""

    parameters: PyTree
    constants: list[Array]
    reads: tuple[str, ...] = eqx.field(static=True)
    code: _Code = eqx.field(static=True)
    integral: "Program | None" = None  # over age from 0, if the rate has a `cumulative` method

    def __call__(self, now: Mapping[str, Array]) -> Array:
        def evaluate(*inputs: Array) -> Array:
            return jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *inputs)[0]

        inputs = [*self.parameters, *(now[name] for name in self.reads)]
        return broadcast_call(evaluate, inputs, self.code.ranks)


def broadcast_call(function: Any, inputs: list[Array], ranks: tuple[int, ...]) -> Array:
    """Map over extra leading axes, so that each part is computed only where it varies."""
    extra = [jnp.ndim(value) - rank for value, rank in zip(inputs, ranks, strict=True)]
    if not any(extra):
        return function(*inputs)
    outermost = [count == max(extra) for count in extra]
    mapped = [outer and len(value) > 1 for outer, value in zip(outermost, inputs, strict=True)]
    inputs = [
        value[0] if outer and not along else value
        for value, outer, along in zip(inputs, outermost, mapped, strict=True)
    ]
    if not any(mapped):
        return broadcast_call(function, inputs, ranks)[None]
    axes = [0 if along else None for along in mapped]
    return jax.vmap(lambda *inner: broadcast_call(function, list(inner), ranks), axes)(*inputs)


def trace_rates(tree: PyTree, quantities: tuple[str, ...], dtype: Any) -> PyTree:
    """Turn every rate in the tree into a `Program` or a `Constant` of these `now` quantities."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Checked):
            return node
        changes = {}
        for field in dataclasses.fields(node):
            value, declared = getattr(node, field.name), field.metadata.get("declared")
            if value is None or field.metadata.get("static"):
                continue
            if not (declared and declared.arguments):
                changes[field.name] = trace_rates(value, quantities, dtype)
            elif callable(value):
                changes[field.name] = _trace(field.name, value, declared, quantities, dtype)
            elif not isinstance(value, Distribution):
                changes[field.name] = Constant(value)
        return replace(node, **changes)

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Checked))


def _trace(
    name: str, rate: Any, declared: Declaration, quantities: tuple[str, ...], dtype: Any
) -> Program:
    leaves, structure = jax.tree.flatten(rate, is_leaf=lambda node: isinstance(node, PerPath))
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, PerPath) or eqx.is_array(leaf)]
    parameters = [leaves[place] for place in places]
    examples = [np.zeros((), dtype) if isinstance(each, PerPath) else each for each in parameters]
    arguments = declared.arguments
    direct = tuple(argument for argument in arguments if argument != "now")
    offered = (*direct, *quantities)
    read = set(direct)

    def call(parameters: list[Array], inputs: list[Array]) -> Array:
        values = dict(zip(offered, inputs, strict=True))
        now = Now({quantity: values[quantity] for quantity in quantities})
        filled = dict(enumerate(leaves)) | dict(zip(places, parameters, strict=True))
        function = jax.tree.unflatten(structure, filled.values())
        value = function(*(values.get(argument, now) for argument in arguments))
        read.update(now._read)
        value = jnp.asarray(value) if isinstance(value, (list, tuple)) else value
        if not eqx.is_array_like(value) or jnp.ndim(value) not in declared.dimensions:
            shown = f"shape {jnp.shape(value)}" if eqx.is_array(value) else repr(value)
            listed = ", or one for each class" if 1 in declared.dimensions else ""
            raise InputError(f"{name} returned {shown}; make it return one number{listed}.")
        return jnp.asarray(value, dtype)

    try:
        closed = jax.make_jaxpr(call)(examples, [np.zeros((), dtype)] * len(offered))
    except _NOT_TRACEABLE as error:
        raise InputError(
            f"{name} cannot be compiled ({type(error).__name__}); write it with jax.numpy in "
            "place of numpy or math, and with jnp.where in place of if, min and max."
        ) from error
    except TypeError as error:
        if "Now" not in str(error):
            raise
        raise InputError(
            f"{name} uses `now` as a number; make it a function of ({', '.join(arguments)}), in "
            "that order, and read now.time or now.total."
        ) from error

    jaxpr, variables, constants = closed.jaxpr, list(closed.jaxpr.constvars), list(closed.consts)

    def hoist(atom: Any) -> Any:
        kind = atom.aval
        if not (isinstance(atom, Literal) and jnp.issubdtype(kind.dtype, jnp.floating)):
            return atom
        constants.append(np.asarray(atom.val, kind.dtype))
        variables.append(Var(kind))
        return variables[-1]

    equations = [each.replace(invars=list(map(hoist, each.invars))) for each in jaxpr.eqns]
    outputs = list(map(hoist, jaxpr.outvars))
    inputs = dict(zip(offered, jaxpr.invars[len(parameters) :], strict=True))
    reads = tuple(quantity for quantity in offered if quantity in read)
    variables += [*jaxpr.invars[: len(parameters)], *(inputs[quantity] for quantity in reads)]
    jaxpr = _rebuild(jaxpr, variables, outputs, equations)
    ranks = (*map(np.ndim, examples), *(0 for _ in reads))
    code = _Code((str(jaxpr), *_inner_constants(jaxpr)), ranks, jaxpr)
    integral = None
    if "age" in arguments and hasattr(rate, "cumulative"):
        integral = _trace(name, rate.cumulative, Declaration(arguments=("age",)), (), dtype)
    return Program(parameters, constants, reads, code, integral)


def with_outputs(jaxpr: Any, outputs: list[Any]) -> Any:
    """The same computation with other results, and with its constants as its first inputs."""
    return _rebuild(jaxpr, [*jaxpr.constvars, *jaxpr.invars], outputs, jaxpr.eqns)


def evaluate_equation(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    alone = _rebuild(jaxpr, inputs, equation.outvars, [equation.replace(invars=inputs)])
    return jax.core.eval_jaxpr(alone, [], *operands)


def _rebuild(jaxpr: Any, inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Any:
    about = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return type(jaxpr)([], inputs, outputs, equations, jaxpr.effects, about)


def _inner_constants(jaxpr: Any) -> Iterator[bytes]:
    """Arrays captured by nested functions, which the printed program leaves out."""
    for equation in jaxpr.eqns:
        for atom in equation.invars:
            if isinstance(atom, Literal):
                yield np.asarray(atom.val).tobytes()
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from (np.asarray(array).tobytes() for array in getattr(inner, "consts", ()))
                yield from _inner_constants(inner)
