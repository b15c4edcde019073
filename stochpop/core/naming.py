"""Finding and replacing a model's numbers by name.

A number's full name is its way down the model, such as `noise.brownian.sigma` or
`fertility.fecundity`. Any leading or middle parts may be left out while the rest is unique.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
from jax.core import Tracer

from stochpop.core.checks import Limit
from stochpop.core.errors import InputError, suggest
from stochpop.core.parameters import Declaration, Distribution, PerPath, convert
from stochpop.core.tracing import Tree, replace

Parts = tuple[str, ...]

# Fields that only hold others, and so add nothing to a name.
_UNNAMED = ("parameters", "parts", "function")
_UNDECLARED = Declaration(dimensions=(0, 1))


class Parameter(NamedTuple):
    parts: Parts
    value: Any  # a number, an array, a `PerPath` or a `Distribution`
    declared: Declaration
    is_default: bool = False  # whether it is a field that holds its default


def parameters_of(tree: Any) -> dict[str, Parameter]:
    """Every number in a model, a start or a dictionary of them, under its shortest name."""
    found: list[Parameter] = []

    def note(parameter: Parameter) -> Any:
        found.append(parameter)
        return parameter.value

    _visit(tree, (), _UNDECLARED, note)

    def shortest(parameter: Parameter) -> str:
        names = (".".join(parameter.parts[-n:]) for n in range(1, len(parameter.parts) + 1))
        # A position alone, such as the 2 of `fertility.2`, says nothing.
        names = (name for name in names if not name[:1].isdigit() or len(parameter.parts) == 1)
        return next(name for name in names if len(_matches(name, found)) == 1)

    return {shortest(parameter): parameter for parameter in found}


def find_parameter(tree: Any, name: str) -> Parameter:
    everything = parameters_of(tree)
    matches = _matches(str(name), list(everything.values()))
    if not matches:
        raise InputError(f"there is no parameter {name!r}; {suggest(name, everything)}")
    if len(matches) > 1:
        names = " or ".join(repr(".".join(match.parts)) for match in matches)
        raise InputError(f"the parameter {name!r} is ambiguous; write {names}.")
    return matches[0]


def with_parameters(model: Tree, /, values: Mapping[str, Any]) -> Tree:
    """A copy of a model or a start with other values for the parameters named.

    `with_parameters(model, {"adult_mortality": 0.2, "brownian.sigma": 0.1})`
    """
    changes = {}
    for name, value in values.items():
        parameter = find_parameter(model, name)
        changes[parameter.parts] = convert(
            name, value, dataclasses.replace(parameter.declared, arguments=())
        )
    return _visit(model, (), _UNDECLARED, lambda each: changes.get(each.parts, each.value))


def parameters(model: Any, /) -> dict[str, Any]:
    """The values of a model's or a start's parameters, by name."""
    return {name: parameter.value for name, parameter in parameters_of(model).items()}


def declared_limits(tree: Any) -> list[Limit]:
    named = parameters_of(tree).items()
    return [Limit(name, parameter.value, parameter.declared.allowed) for name, parameter in named]


def label_draws(tree: Tree) -> Tree:
    """Name each `PerPath` after its place, so that its draws do not depend on the others."""

    def label(parameter: Parameter) -> Any:
        if isinstance(parameter.value, PerPath):
            return replace(parameter.value, _label=".".join(parameter.parts))
        return parameter.value

    return _visit(tree, (), _UNDECLARED, label)


def _matches(name: str, candidates: list[Parameter]) -> list[Parameter]:
    wanted = tuple(name.split("."))

    def fits(parts: Parts) -> bool:
        remaining = iter(parts[:-1])
        return parts[-1] == wanted[-1] and all(part in remaining for part in wanted[:-1])

    exact = [each for each in candidates if each.parts == wanted]
    return exact or [each for each in candidates if fits(each.parts)]


def _visit(
    node: Any, parts: Parts, declared: Declaration, change: Callable[[Parameter], Any]
) -> Any:
    """Rebuild a tree with `change` applied to each parameter."""
    if isinstance(node, float) or eqx.is_inexact_array(node) or isinstance(node, Tracer):
        return change(Parameter(parts, node, declared))
    if isinstance(node, dict):
        return {key: _visit(node[key], (*parts, str(key)), declared, change) for key in node}
    if type(node) in (tuple, list):
        return type(node)(
            _visit(item, (*parts, label), declared, change)
            if not hasattr(item, "kind")
            else _visit_fields(item, (*parts, label), change)
            for label, item in zip(labels(node), node, strict=True)
        )
    if not isinstance(node, eqx.Module):
        return node
    if isinstance(node, Distribution):
        return change(Parameter(parts, _visit_fields(node, parts, change), declared))
    if isinstance(node, PerPath):
        if isinstance(node.source, Distribution):
            node = replace(node, source=_visit_fields(node.source, parts, change))
        return change(Parameter(parts, node, declared))
    return _visit_fields(node, (*parts, node.kind) if hasattr(node, "kind") else parts, change)


def _visit_fields(node: Any, parts: Parts, change: Callable[[Parameter], Any]) -> Any:
    changes = {
        field.name: _visit(
            getattr(node, field.name),
            parts if field.name in _UNNAMED else (*parts, field.name),
            field.metadata.get("declared", field.metadata.get("entries", _UNDECLARED)),
            functools.partial(_noting_default, change, getattr(node, field.name), field.default),
        )
        for field in dataclasses.fields(node)
        if not field.metadata.get("static")
    }
    return replace(node, **changes)


def _noting_default(
    change: Callable[[Parameter], Any], value: object, default: object, parameter: Parameter
) -> Any:
    if isinstance(value, float) and isinstance(default, (int, float)) and value == default:
        parameter = parameter._replace(is_default=True)
    return change(parameter)


def labels(items: Any) -> list[str]:
    """Items by kind where they have one (`poisson`, `poisson2`), and otherwise by position."""
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for position, item in enumerate(items):
        kind = getattr(item, "kind", str(position))
        seen[kind] += 1
        names.append(kind + (str(seen[kind]) if seen[kind] > 1 else ""))
    return names
