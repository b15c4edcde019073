"""Kapur's age classes in continuous time."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import NON_NEGATIVE, as_whole, check_kind
from stochpop.core.errors import InputError
from stochpop.core.parameters import (
    Checked,
    Declaration,
    NumberOrFunction,
    convert,
    parameter,
    show,
)
from stochpop.core.programs import Constant, Now, Program
from stochpop.core.types import Numbers
from stochpop.models.base import Model
from stochpop.models.description import Compartment, Description, Structure
from stochpop.models.kernels import Kernel

_RATE = Declaration(NON_NEGATIVE, ("now",))


class ClassModel(Model):
    """Classes through which individuals progress at given rates; all are born into the first.

    Each rate is one number for all classes, a list with an entry for each, or a function of
    `now` that returns either. An entry of a list may itself be a function. `now` has `time`,
    `total` and, if the model has one, `memory`.

    Args:
        fertility: Births per individual per unit of time.
        mortality: Deaths per individual per unit of time.
        progression: The rate of moving on from each class but the last.
        memory: The kernel by which `now.memory` weighs past totals.
        classes: How many there are. Needed only if no rate is a list.
        noise: A term such as `Brownian(sigma=0.2)`, or a sum of terms. It acts on all classes.
        drivers: Names with their drivers, from `sp.drivers`, which rates read from `now`.
        events: A list of harvests, releases and ceilings, which name classes "class_0" and so on.
    """

    fertility: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",), dimensions=(0, 1))
    mortality: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",), dimensions=(0, 1))
    progression: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",), dimensions=(0, 1))
    memory: Kernel | None = None
    classes: int = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        counts = {}
        if self.classes is not None:
            counts["classes"] = as_whole("classes", self.classes, 1, 10**4)
        for name, unlisted in (("fertility", 0), ("mortality", 0), ("progression", 1)):
            rate = getattr(self, name)
            if isinstance(rate, (list, tuple)) or getattr(rate, "ndim", 0) == 1:
                counts[name] = len(rate) + unlisted
                entries = [convert(f"{name}[{i}]", entry, _RATE) for i, entry in enumerate(rate)]
                object.__setattr__(self, name, ByClass(tuple(entries)))
            elif isinstance(rate, ByClass):
                counts[name] = len(rate.parts) + unlisted
        if not counts:
            raise InputError("no rate is a list, so the number of classes is open; add classes=.")
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{name} implies {count}" for name, count in counts.items())
            raise InputError(
                f"the numbers of classes differ ({found}); give fertility and mortality for "
                "every class, and progression for all but the last."
            )
        self.classes = next(iter(counts.values()))
        super().__post_init__()

    def __check_init__(self) -> None:
        check_kind("memory", self.memory, (Kernel, type(None)), "a kernel from sp.kernels, or None")

    def _lower(self) -> Description:
        def lower(place: int) -> Compartment:
            onward = {f"class_{place + 1}": _entry(self.progression, place)}
            return Compartment(
                f"class_{place}",
                Structure.MIXED,
                _entry(self.mortality, place),
                births={"class_0": _entry(self.fertility, place)},
                moves=onward if place + 1 < self.classes else {},
            )

        memories = () if self.memory is None else ("memory",)
        return Description(tuple(map(lower, range(self.classes))), (), memories)


def _entry(rate: NumberOrFunction, place: int) -> NumberOrFunction:
    return _OneClass(rate, place) if callable(rate) else rate


class _OneClass(NamedTuple):
    """One entry of a rate that may have one for each class."""

    rate: NumberOrFunction
    place: int

    @property
    def reads(self) -> tuple[str, ...]:
        return self.rate.reads

    def __call__(self, now: Now) -> Array:
        values = self.rate(now)
        return values[..., self.place] if shape_of(self.rate, values) else values


def shape_of(rate: NumberOrFunction, values: Numbers = None) -> tuple[int, ...]:
    """Of what a rate returns: one number, or one for each class."""
    return rate.shape if isinstance(rate, (Program, Constant)) else jnp.shape(values)


class ByClass(Checked):
    """A rate with an entry for each class."""

    parts: tuple[NumberOrFunction, ...] = eqx.field(metadata={"entries": _RATE})

    def __call__(self, now: Now) -> Array:
        return jnp.array([part(now) if callable(part) else part for part in self.parts], float)

    def __repr__(self) -> str:
        return f"[{', '.join(map(show, self.parts))}]"
