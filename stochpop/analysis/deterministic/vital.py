"""A model's rates without its noise and at one time, evaluated in float64 on NumPy arrays."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.analysis.deterministic.cells import Numbers
from stochpop.core.checks import FINITE, as_fixed, check_kind
from stochpop.core.errors import InputError
from stochpop.core.naming import declared_limits
from stochpop.core.parameters import PerPath
from stochpop.core.precision import in_precision, precision
from stochpop.core.programs import Constant, Program, trace_rates
from stochpop.core.tracing import refuse_tracing, replace
from stochpop.models.age import AgeModel
from stochpop.models.classes import ClassModel
from stochpop.models.stage import StageModel

Rates = dict[str, Program | Constant]
AnyModel: TypeAlias = Any  # of stages, ages or classes, each with fields of its own
Sizes = Mapping[str, Numbers]  # for each of SIZES

CLASS_RATES = ("fertility", "mortality", "progression")
SIZES = ("total", "juveniles", "adults", "memory")
_CERTAIN_DEATH = 1e30  # stands for an infinite mortality
_CLASS_CHUNK, _AGE_CHUNK = 64, 8192  # points in a call; a class model's point holds every class
_OUTSIDE = (
    "call it outside them. "
    "For derivatives of the intrinsic rate, use sp.demography(model).sensitivities"
)


@dataclasses.dataclass(frozen=True)
class Vital:
    """A `StageModel` is taken as ages up to maturation, with its adults as the open class."""

    model: AnyModel  # with its numbers in float64
    time: float

    @functools.cached_property
    def rates(self) -> Rates:
        with precision("float64") as dtype:
            traced = trace_rates(replace(self.model, noise=None), self.model.quantities, dtype)
        rates = {name: v for name, v in vars(traced).items() if isinstance(v, (Program, Constant))}
        if isinstance(self.model, StageModel):
            rates["maturation"] = Constant(self.model.maturation)
        return rates

    def with_rates(self, rates: Rates) -> "Vital":
        return replace(self, rates=rates)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Traced programs cannot be pickled. They are traced again when they are next needed."""
        return Vital, (self.model, self.time)

    @property
    def reads(self) -> set[str]:
        return {name for rate in self.rates.values() for name in rate.reads} & set(SIZES)

    @property
    def classes(self) -> int:
        """0 for a model with ages."""
        return getattr(self.model, "classes", 0)

    @property
    def end(self) -> float:
        """The age at which the open class begins."""
        stages = self.rates.get("maturation")
        return float(stages.value) if isinstance(stages, Constant) else self.model.max_age

    def __call__(
        self,
        sizes: Sizes,
        ages: Numbers = 0.0,
        is_open: Numbers = 0.0,
        *,
        along: Sizes | None = None,
    ) -> Float[np.ndarray, "3 ..."]:
        """Fertility, mortality, and migration or progression; or their slopes `along` sizes."""
        now = {**sizes, "age": ages, "open": is_open, "time": self.time}
        shape = np.broadcast_shapes(*map(np.shape, now.values()))
        count, chunk = int(np.prod(shape)), _CLASS_CHUNK if self.classes else _AGE_CHUNK
        # Chunks of one size, so that a model is compiled once whatever is asked of it.
        table = np.ones((len(now), count + -count % chunk))
        for row, name in zip(table, sorted(now), strict=True):
            row[:count].reshape(shape)[...] = now[name]
        slope = along and np.array([along.get(name, 0.0) for name in sorted(now)], float)
        with precision("float64"):
            parts = [
                _evaluate(self.rates, part, slope, tuple(sorted(now)), self.classes)
                for part in np.split(table, table.shape[1] // chunk, axis=1)
            ]
        values = np.concatenate(parts, axis=1)[:, :count]
        return values.reshape(3, *shape, *values.shape[2:])


def vital_rates(model: AnyModel, time: float | None, task: str) -> Vital:
    check_kind(
        "model", model, (StageModel, AgeModel, ClassModel), "a model such as sp.nicholson(...)"
    )
    quiet = replace(model, noise=None)
    limits = declared_limits(quiet)
    for limit in limits:
        if isinstance(limit.value, PerPath):
            raise InputError(
                f"{limit.name} = {limit.value!r} differs between paths, so there is no one {task}; "
                "give it a number with sp.with_parameters."
            )
    refuse_tracing(quiet, f"sp.{task}", _OUTSIDE)
    for limit in limits:
        limit.allowed.check(limit.name, limit.value)
    if isinstance(model, StageModel):
        quiet = replace(quiet, maturation=np.float64(model.maturation))
    elif isinstance(model, AgeModel) and (model.maturation or 0) > model.max_age:
        raise InputError(
            f"maturation = {model.maturation:g} is above max_age = {model.max_age:g}; "
            "raise max_age."
        )
    quiet = in_precision(quiet, np.dtype("float64"))
    held = 0.0 if time is None else as_fixed("time", time, FINITE)
    # The noise goes back in only so that parameters keep the names that they have in the model.
    vital = Vital(replace(quiet, noise=model.noise), held)
    refuse_tracing(vital.rates, f"sp.{task}", _OUTSIDE)
    for name, rate in vital.rates.items():
        if time is None and "time" in rate.reads:
            raise InputError(
                f"{name} depends on time, so there is no one {task}; "
                "give time= to hold the rates at their values then."
            )
    return vital


def sizes_of(juveniles: Numbers, adults: Numbers) -> Sizes:
    """Sizes that have been constant for ever."""
    total = juveniles + adults
    return {"total": total, "juveniles": juveniles, "adults": adults, "memory": total}


def rates_at(rates: Rates, now: Mapping[str, Array], classes: int) -> Float[Array, "3 ..."]:
    """What `Vital` evaluates, at one point."""
    values = {name: rate(now) for name, rate in rates.items()}
    if classes:
        onward = jnp.append(jnp.broadcast_to(values["progression"], classes - 1), 0)
        return jnp.stack(jnp.broadcast_arrays(values["fertility"], values["mortality"], onward))
    if "maturation" in values:
        adult = now["open"] > 0
        fertility = jnp.where(adult, values["fertility"], 0)
        mortality = jnp.where(adult, values["adult_mortality"], values["juvenile_mortality"])
    else:
        fertility, mortality = values["fertility"], values["mortality"]
    mortality = jnp.where(mortality > _CERTAIN_DEATH, _CERTAIN_DEATH, mortality)
    return jnp.stack([fertility, mortality, values.get("migration", 0.0)])


def check_rates(
    values: np.ndarray, names: tuple[str, ...], ages: Numbers | None, sizes: Sizes
) -> None:
    """Mortality may be negative, as in `cannibalism`, and so may migration."""
    for name, rate in zip(names, values, strict=True):
        bad = ~np.isfinite(rate) | ((rate < 0) & (name in ("fertility", "progression")))
        if bad.any():
            at = np.argmax(bad)
            place = f"in class {at}" if ages is None else f"at age {np.ravel(ages)[at]:.6g}"
            raise InputError(
                f"{name} = {rate.flat[at]:g} {place} and total {sizes['total']:.6g} is not valid; "
                "make it a finite number that is 0 or more, with jnp.where."
            )


@functools.partial(jax.jit, static_argnums=(3, 4))
def _evaluate(
    rates: Rates, table: Array, slope: Array, names: tuple[str, ...], classes: int
) -> Array:
    def at(point: Array) -> Array:
        return rates_at(rates, dict(zip(names, point, strict=True)), classes)

    def along(point: Array) -> Array:
        # Only the sizes vary, or an infinite slope in age would be multiplied by 0.
        def moved(step: Array) -> Array:
            shifted = zip(names, point, step * slope, strict=True)
            return rates_at(rates, {k: v + d if k in SIZES else v for k, v, d in shifted}, classes)

        return jax.jacfwd(moved)(0.0)

    return jax.vmap(at if slope is None else along, 1, 1)(table)
