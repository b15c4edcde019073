"""The rates of a life that runs along one line, by age or by class, on NumPy arrays."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stochpop.analysis.deterministic.cells import Numbers
from stochpop.analysis.deterministic.held import Held, is_rate
from stochpop.core.errors import InputError
from stochpop.core.precision import precision
from stochpop.core.programs import Constant, Program
from stochpop.core.tracing import replace
from stochpop.models.description import Description, Structure

Rates = dict[str, Program | Constant]
Sizes = Mapping[str, Numbers]  # for each of SIZES

CLASS_RATES = ("fertility", "mortality", "progression")
SIZES = ("total", "juveniles", "adults", "memory")
_CERTAIN_DEATH = 1e30  # stands for an infinite mortality
_CLASS_CHUNK, _AGE_CHUNK = 64, 8192  # points in a call; a class model's point holds every class


@dataclasses.dataclass(frozen=True)
class Vital:
    """Two stages are taken as ages up to maturation, with the adults as the open class."""

    held: Held

    def __post_init__(self) -> None:
        if (self.maturation or 0) > self.end:
            raise InputError(
                f"maturation = {self.maturation:g} is above max_age = {self.end:g}; raise max_age."
            )

    @functools.cached_property
    def rates(self) -> Rates:
        """Whole, since the description's rate of one class would compute those of all."""
        rates = {name: each for name, each in vars(self.held.traced).items() if is_rate(each)}
        first = self.held.description.compartments[0]
        return rates | {name: Constant(first.duration) for name in first.timing}

    def with_rates(self, rates: Rates) -> "Vital":
        return replace(self, rates=rates)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Vital, (self.held,)

    @functools.cached_property
    def classes(self) -> int:
        """0 for a model with ages."""
        return self.held.description.unnamed

    @property
    def maturation(self) -> float | None:
        """The age that parts the stages, if there are any."""
        age = self.held.description.compartments[0].duration
        return None if age is None else float(age)

    @property
    def end(self) -> float:
        """The age at which the open class begins."""
        stages = self.rates.get("maturation")
        return (
            float(stages.value) if isinstance(stages, Constant) else self.held.description.max_age
        )

    def __call__(
        self,
        sizes: Sizes,
        ages: Numbers = 0.0,
        is_open: Numbers = 0.0,
        *,
        along: Sizes | None = None,
    ) -> Float[np.ndarray, "3 ..."]:
        """Fertility, mortality, and migration or progression; or their slopes `along` sizes."""
        now = {**sizes, "age": ages, "_open": is_open, **self.held.values}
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


def is_one_line(description: Description) -> bool:
    """Whether all lives take one course, so that results go by age or by class, not by stage."""
    first = description.compartments[0]
    by_age = first.structure is Structure.AGED or first.timing == ("maturation",)
    return by_age or not description.stages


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
        adult = now["_open"] > 0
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
