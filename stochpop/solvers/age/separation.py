"""Writing a rate as a sum of products f(age) × g(now), where its arithmetic shows it to be."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from stochpop.core.jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    called_by,
    evaluate_equation,
    follow,
    is_literal,
    type_of,
)
from stochpop.core.programs import Constant, Program, broadcast_call
from stochpop.core.types import Numbers

_MOST_TERMS = 6  # each costs a sum over ages at every step, and products of sums multiply them

Factor: TypeAlias = Numbers  # an array or a literal number; in a `_Term`, also None
Operand: TypeAlias = PyTree  # a `_Plain` value, or a list of `_Term`s that add up to one


class _Inseparable(Exception):
    """Age and `now` meet in something other than a sum, a product or a choice."""


class _Plain(NamedTuple):
    value: Factor
    side: str | None  # "age", "now", or None if it depends on neither


class _Term(NamedTuple):
    """None stands for a factor of exactly 1."""

    of_age: Factor
    of_now: Factor


class Separated(eqx.Module):
    rate: Program
    # For each term, whether it has a factor of age and one of `now`.
    sides: tuple[tuple[bool, bool], ...] = eqx.field(static=True)

    @property
    def additive(self) -> bool:
        return (True, True) not in self.sides

    def of_age(self, term: int, age: Array) -> Array:
        return self._factor(term, 0, {"age": age})

    def of_now(self, term: int, now: Mapping[str, Array]) -> Array:
        return self._factor(term, 1, now)

    def _factor(self, term: int, side: int, given: Mapping[str, Array]) -> Array:
        rate, zero = self.rate, jnp.zeros((), next(iter(given.values())).dtype)
        if not self.sides[term][side]:
            return zero + 1
        inputs = [*rate.parameters, *(given.get(name, zero) for name in rate.reads)]
        return broadcast_call(
            lambda *inputs: _terms(rate, inputs)[term][side], inputs, rate.code.ranks
        )


def reads_now(rate: Program | Constant) -> bool:
    return any(name != "age" for name in rate.reads)


def separate(rate: Program) -> Separated | None:
    """With None the general solver is taken, which is slower and of the same order."""
    sides: list[tuple[bool, bool]] = []

    def note(*inputs: Array) -> None:
        sides.extend((age is not None, now is not None) for age, now in _terms(rate, inputs))

    try:
        kinds = [type_of(variable) for variable in rate.code.jaxpr.invars[len(rate.constants) :]]
        jax.eval_shape(note, *(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds))
    except Exception:  # inseparable, or unreadable after a change in `jax.extend`
        return None
    return Separated(rate, tuple(sides))


def _terms(rate: Program, inputs: Sequence[Array]) -> list[_Term]:
    sides = [None] * (len(rate.constants) + len(rate.parameters))
    sides += ["age" if name == "age" else "now" for name in rate.reads]  # type: ignore[misc]
    plain = [_Plain(*pair) for pair in zip([*rate.constants, *inputs], sides, strict=True)]
    return _as_terms(_follow(rate.code.jaxpr, plain)[0])


def _follow(jaxpr: Jaxpr, inputs: list[Operand]) -> list[Operand]:
    def apply(equation: Equation, operands: list[Operand]) -> list[Operand]:
        operands = _with_literals(equation.invars, operands)
        sides = {each.side if isinstance(each, _Plain) else "both" for each in operands} - {None}
        if sides <= {"age"} or sides <= {"now"}:
            results = evaluate_equation(jaxpr, equation, [each.value for each in operands])
            return [_Plain(result, next(iter(sides), None)) for result in results]
        if called := called_by(equation):
            return _follow(called[0], [*(_Plain(each, None) for each in called[1]), *operands])
        if any(type_of(atom).shape for atom in equation.invars):
            raise _Inseparable
        return [_gathered(_combine(equation, operands))]

    return _with_literals(jaxpr.outvars, follow(jaxpr, inputs, apply))


def _with_literals(atoms: Sequence[Atom], values: list[Operand]) -> list[Operand]:
    pairs = zip(atoms, values, strict=True)
    return [_Plain(value, None) if is_literal(atom) else value for atom, value in pairs]


def _combine(equation: Equation, operands: list[Operand]) -> list[_Term]:
    minus = _Plain(-1, None)
    match equation.primitive.name, operands:
        case "add", [left, right]:
            return _as_terms(left) + _as_terms(right)
        case "sub", [left, right]:
            return _as_terms(left) + _product(right, minus)
        case "neg", [operand]:
            return _product(operand, minus)
        case "mul", [left, right]:
            return _product(left, right)
        case "div", [left, _Plain(value, side)]:
            return _product(left, _Plain(1 / value, side))
        case "convert_element_type", [operand] if jnp.issubdtype(
            kind := equation.params["new_dtype"], jnp.floating
        ):
            return jax.tree.map(lambda factor: jnp.asarray(factor, kind), operand)
        case "select_n", [_Plain(choice, "age"), *cases] if choice.dtype == bool:
            kind = type_of(equation.outvars[0]).dtype
            return [
                _Term(jnp.where(choice == bool(i), 1 if age is None else age, 0).astype(kind), now)
                for i, case in enumerate(cases)
                for age, now in _as_terms(case)
            ]
    raise _Inseparable


def _as_terms(operand: Operand) -> list[_Term]:
    if not isinstance(operand, _Plain):
        return operand
    return [_Term(None, operand.value) if operand.side == "now" else _Term(operand.value, None)]


def _product(left: Operand, right: Operand) -> list[_Term]:
    for number, other in ((left, right), (right, left)):
        # A plain number joins a factor that is already there, so that a sum stays additive.
        if isinstance(number, _Plain) and number.side is None:
            return [
                _Term(None, now * number.value) if age is None else _Term(age * number.value, now)
                for age, now in _as_terms(other)
            ]

    def times(one: Factor, other: Factor) -> Factor:
        return other if one is None else one if other is None else one * other

    return [_Term(*map(times, one, other)) for one in _as_terms(left) for other in _as_terms(right)]


def _gathered(terms: list[_Term]) -> list[_Term]:
    """With one term at most of age alone."""
    alone = [term.of_age for term in terms if term.of_now is None]
    terms = [term for term in terms if term.of_now is not None]
    if len(terms) >= _MOST_TERMS:
        raise _Inseparable
    return terms + ([_Term(sum(alone), None)] if alone else [])
