"""Modules whose fields declare their range, so that one walk can check or convert them all."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from stochpop.core.checks import FINITE, Limit, Range, as_numbers
from stochpop.core.errors import InputError
from stochpop.core.tracing import known

# Anything a user may give for one number: its kind is checked when the module is built.
Number: TypeAlias = Any
NumberOrFunction: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Declaration:
    allowed: Range = FINITE
    arguments: tuple[str, ...] = ()  # of a function that may stand in for the number
    dimensions: tuple[int, ...] = (0,)
    random: bool = False  # whether a distribution may stand in for the number


def parameter(allowed: Range, *, default: Any = dataclasses.MISSING, **declared: Any) -> Any:
    """A field of a `Checked` module."""
    return eqx.field(default=default, metadata={"declared": Declaration(allowed, **declared)})


class Checked(eqx.Module):
    """A module that converts and checks its `parameter` fields when it is built."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "declared" in field.metadata and not (value is None and field.default is None):
                converted = convert(field.name, value, field.metadata["declared"])
                object.__setattr__(self, field.name, converted)

    def __repr__(self) -> str:
        shown = {
            field.name: _show(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if getattr(self, field.name) is not None
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


class Distribution(Checked):
    """The law of a random number."""

    @abc.abstractmethod
    def quantile(self, below: Array, above: Array) -> Array:
        """The value with these probabilities on either side. Both are given to keep both tails."""

    @abc.abstractmethod
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest value that can be drawn."""


class Rate(eqx.Module):
    """A rate function with named parameters, which gradients then reach.

    `Rate(lambda now, peak: peak * jnp.cos(now.time) ** 2, peak=3.0)`
    """

    function: Callable[..., ArrayLike] = eqx.field(static=True)
    parameters: dict[str, Number]

    def __init__(self, function: Callable[..., ArrayLike], /, **parameters: Number) -> None:
        if not callable(function):
            raise InputError(f"Rate was given {function!r}; give a function, then its parameters.")
        self.function = function
        declared = Declaration(dimensions=(0, 1))
        self.parameters = {k: convert(k, value, declared) for k, value in parameters.items()}

    def __call__(self, *arguments: Any) -> ArrayLike:
        return self.function(*arguments, **self.parameters)

    def __repr__(self) -> str:
        values = "".join(f", {name}={_show(value)}" for name, value in self.parameters.items())
        return f"Rate({getattr(self.function, '__name__', 'function')}{values})"


def convert(name: str, value: Any, declared: Declaration) -> Any:
    """What a module stores for a value given by the user."""
    if isinstance(value, Distribution) and declared.random:
        if (support := known(value.support())) is not None:
            declared.allowed.check(f"the lowest {name}", support[0])
        return value
    if not (callable(value) and declared.arguments):
        return as_numbers(name, value, declared.allowed, declared.dimensions)
    rate = value if isinstance(value, eqx.Module) else Rate(value)
    check_signature(name, rate, declared.arguments)
    return rate


def check_signature(name: str, rate: Any, arguments: tuple[str, ...]) -> None:
    function, named = (rate.function, rate.parameters) if isinstance(rate, Rate) else (rate, {})
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in function that does not publish one
        return
    try:
        signature.bind(*arguments, **named)
    except TypeError:
        raise InputError(
            f"{name} is a function of {signature}; "
            f"give a number or a function of ({', '.join([*arguments, *named])})."
        ) from None


def declared_limits(tree: PyTree) -> Iterator[Limit]:
    """Every number that a `Checked` module in the tree declares, with its range."""
    if isinstance(tree, (tuple, list)):
        for item in tree:
            yield from declared_limits(item)
    elif isinstance(tree, eqx.Module):
        for field in dataclasses.fields(tree):
            value, declared = getattr(tree, field.name), field.metadata.get("declared")
            if declared and isinstance(value, Distribution):
                yield Limit(f"the lowest {field.name}", value.support()[0], declared.allowed)
            elif declared and eqx.is_array_like(value):
                yield Limit(field.name, value, declared.allowed)
            yield from declared_limits(value)


def _show(value: Any) -> str:
    if isinstance(value, tuple) and all(isinstance(item, float) for item in value):
        value = np.array(value)
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=6, edgeitems=2, separator=", ")
    return f"{value:g}" if isinstance(value, float) else repr(value)
