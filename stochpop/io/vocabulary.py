"""Building objects from the tables of an experiment file.

A table's `kind` picks a constructor from the lists here, and its other keys are that
constructor's arguments. Nothing else can be reached from a file.
"""

import inspect
from collections.abc import Callable, Mapping

from stochpop.core.errors import InputError, suggest
from stochpop.core.parameters import PerPath
from stochpop.io.toml import Value
from stochpop.models import formulas, kernels, laws, life_table, named
from stochpop.models.age import AgeModel
from stochpop.models.classes import ClassModel
from stochpop.models.stage import StageModel
from stochpop.noise import distributions
from stochpop.noise.brownian import Brownian
from stochpop.noise.path import NoisePath
from stochpop.noise.poisson import Poisson
from stochpop.noise.recruitment import GammaRecruitment

Kinds = Mapping[str, Callable[..., Value]]

MODELS: Kinds = {
    "nicholson": named.nicholson,
    "additive_nicholson": named.additive_nicholson,
    "cannibalism": named.cannibalism,
    "stage": StageModel,
    "age": AgeModel,
    "classes": ClassModel,
    "life_table": life_table.life_table,
}
NOISE: Kinds = {term.kind: term for term in (Brownian, Poisson, GammaRecruitment, NoisePath)}
VALUES: Kinds = {
    "linear": formulas.Linear,
    "log_linear": formulas.LogLinear,
    "seasonal": formulas.Seasonal,
    "saturating": formulas.Saturating,
    "window": formulas.Window,
    "product": formulas.Product,
    "sum": formulas.Sum,
    **laws.LAWS,
    "life_table": life_table.life_table_mortality,
    "exponential_kernel": kernels.Exponential,
    "gamma_kernel": kernels.Gamma,
    "tabulated_kernel": kernels.Tabulated,
    "per_path": PerPath,
    "uniform": distributions.Uniform,
    "exponential": distributions.Exponential,
    "normal": distributions.Normal,
    "log_normal": distributions.LogNormal,
    "empirical": distributions.Empirical,
}


def build(place: str, table: Value, kinds: Kinds, **given: Value) -> Value:
    """The object that a table with a `kind` describes. `place` is the table's name in the file."""
    check_table(place, table)
    kind = table.get("kind")
    if kind is None:
        raise InputError(f"{place} has no kind; add kind = one of {', '.join(kinds)}.")
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{place}.kind = {kind!r} is not known; {suggest(kind, kinds)}")
    return call(place, {key: table[key] for key in table if key != "kind"}, kinds[kind], **given)


def call(
    place: str, table: Value, function: Callable[..., Value], plain: bool = False, /, **given: Value
) -> Value:
    """Call a function with a table's keys as arguments, and with those `given` by the caller.

    Tables among the values are built by their kind, unless they are `plain`.
    """
    check_table(place, table)
    accepted = {
        name: argument
        for name, argument in inspect.signature(function).parameters.items()
        if name not in given
    }
    check_keys(place, table, list(accepted))
    for name, argument in accepted.items():
        if argument.default is inspect.Parameter.empty and name not in table:
            raise InputError(f"{place}.{name} is missing; add it.")
    arguments = table if plain else {key: _value(f"{place}.{key}", table[key]) for key in table}
    try:
        return function(**arguments, **given)
    except InputError as error:
        raise InputError(f"in {place}, {error}") from None


def check_keys(place: str, table: Mapping[str, Value], known: list[str]) -> None:
    for key, value in table.items():
        if key not in known:
            shown = "" if isinstance(value, (dict, list)) else f" = {value!r}"
            name = f"{place}.{key}" if place else key
            raise InputError(f"{name}{shown} is not a known key; {suggest(key, known)}")


def check_table(place: str, table: Value) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{place} = {table!r} is not a table; write it as [{place}] with keys.")


def _value(place: str, value: Value) -> Value:
    if isinstance(value, dict):
        return build(place, value, VALUES)
    if isinstance(value, list):
        return [_value(f"{place}[{index}]", item) for index, item in enumerate(value)]
    if isinstance(value, bool) and place.endswith("]"):
        raise InputError(f"{place} = {str(value).lower()} is not valid; give a number.")
    return value
