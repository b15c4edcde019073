"""Models, starts and observations as JSON. A file can name only the types listed here."""

import dataclasses
import math
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from stochpop.core.errors import InputError
from stochpop.core.parameters import PerPath, convert
from stochpop.inference.observations import LogNormal, NegativeBinomial, PoissonCounts
from stochpop.models import formulas, kernels, laws, life_cycle, named
from stochpop.models.age import AgeModel
from stochpop.models.base import NoDelay
from stochpop.models.classes import ByClass, ClassModel
from stochpop.models.stage import StageModel
from stochpop.models.starts import History, Start
from stochpop.noise import distributions
from stochpop.noise.base import Sum
from stochpop.noise.brownian import Brownian
from stochpop.noise.path import NoisePath
from stochpop.noise.poisson import Poisson
from stochpop.noise.recruitment import GammaRecruitment

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
# Read from a file, and so of no known shape until it is used.
Loaded: TypeAlias = Any

# Files hold the names on the left, so those never change, wherever a class moves and whatever it
# comes to be called. A field that a class gains needs a default, which older files then get.
STORED_TYPES: dict[str, type] = {
    "age.AgeModel": AgeModel,
    "base.Sum": Sum,
    "brownian.Brownian": Brownian,
    "classes.ByClass": ByClass,
    "classes.ClassModel": ClassModel,
    "distributions.Empirical": distributions.Empirical,
    "distributions.Exponential": distributions.Exponential,
    "distributions.LogNormal": distributions.LogNormal,
    "distributions.Normal": distributions.Normal,
    "distributions.Uniform": distributions.Uniform,
    "formulas.Linear": formulas.Linear,
    "formulas.LogLinear": formulas.LogLinear,
    "formulas.Product": formulas.Product,
    "formulas.Saturating": formulas.Saturating,
    "formulas.Seasonal": formulas.Seasonal,
    "formulas.Sum": formulas.Sum,
    "formulas.Window": formulas.Window,
    "kernels.Gamma": kernels.Gamma,
    "kernels.Tabulated": kernels.Tabulated,
    "laws.Constant": laws.Constant,
    "laws.GammaWeibull": laws.GammaWeibull,
    "laws.Gompertz": laws.Gompertz,
    "laws.Makeham": laws.Makeham,
    "laws.Piecewise": laws.Piecewise,
    "laws.Siler": laws.Siler,
    "laws.Survivorship": laws.Survivorship,
    "laws.Weibull": laws.Weibull,
    "life_cycle.LifeCycle": life_cycle.LifeCycle,
    "life_cycle.Stage": life_cycle.Stage,
    "named.Eaten": named.Eaten,
    "named.Fed": named.Fed,
    "named.Ricker": named.Ricker,
    "observations.LogNormal": LogNormal,
    "observations.NegativeBinomial": NegativeBinomial,
    "observations.PoissonCounts": PoissonCounts,
    "parameters.PerPath": PerPath,
    "path.NoisePath": NoisePath,
    "poisson.Poisson": Poisson,
    "recruitment.GammaRecruitment": GammaRecruitment,
    "stage.StageModel": StageModel,
    "starts.History": History,
    "starts.Start": Start,
}


class OwnCodeError(Exception):
    """A user's function or class, which a file cannot hold."""


def encode(node: object) -> Json:
    if isinstance(node, NoDelay):
        return {"no_delay": True}
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, float) and not math.isfinite(node):
        return {"number": str(node)}
    if node is None or isinstance(node, (str, int, float)):
        return node
    if eqx.is_array(node):
        return {"array": encode(np.asarray(node).tolist())}
    if isinstance(node, (list, tuple)):
        items = list(map(encode, node))
        return items if isinstance(node, list) else {"tuple": items}
    if isinstance(node, dict):
        return {"pairs": [[encode(key), encode(value)] for key, value in node.items()]}
    names = [name for name, kind in STORED_TYPES.items() if type(node) is kind]
    if not (names and dataclasses.is_dataclass(node)):
        raise OwnCodeError
    fields = {field.name: encode(getattr(node, field.name)) for field in dataclasses.fields(node)}
    return {"type": names[0], "fields": fields}


def decode(node: Loaded) -> Loaded:
    match node:
        case list():
            return list(map(decode, node))
        case {"no_delay": _}:
            return NoDelay()
        case {"number": text}:
            return float(text)
        case {"array": items}:
            return np.array(decode(items))
        case {"tuple": items}:
            return tuple(decode(items))
        case {"pairs": pairs}:
            return {decode(key): decode(value) for key, value in pairs}
        case {"type": name, "fields": fields}:
            refuse_unknown([name], STORED_TYPES, "the types")
            return _module(STORED_TYPES[name], fields)
    return node


def refuse_unknown(found: Iterable[str], known: Collection[str], where: str) -> None:
    """To pass over what a newer release wrote would be to load another fit than was saved."""
    for name in found:
        if name not in known:
            raise InputError(
                f"this stochpop does not know {name!r} among {where}, so the file is damaged or "
                "from a newer release; upgrade stochpop, or fit and save again."
            )


def _module(kind: type, saved: dict[str, Json]) -> object:
    """Its values were converted and checked when it was first built, so that is not repeated."""
    module: object = object.__new__(kind)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    refuse_unknown(saved, fields, f"the fields of {kind.__name__}")
    for name, field in fields.items():
        value: Loaded = decode(saved[name]) if name in saved else _default(kind, field)
        number = type(value) is float and "declared" in field.metadata
        object.__setattr__(module, name, np.float64(value) if number else value)
    return module


def _default(kind: type, field: dataclasses.Field[object]) -> object:
    """As the constructor would have stored it."""
    value = field.default
    if field.default_factory is not dataclasses.MISSING:
        value = field.default_factory()
    if value is dataclasses.MISSING:
        raise InputError(
            f"{kind.__name__} lacks its {field.name}, so the file is damaged; fit and save again."
        )
    if "declared" in field.metadata and value is not None:
        return convert(field.name, value, field.metadata["declared"])
    return field.metadata["converter"](value) if field.metadata.get("converter") else value
