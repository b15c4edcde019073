"""The stage models that have names in the literature."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.errors import InputError
from stochpop.core.parameters import (
    Checked,
    Declaration,
    Number,
    NumberOrFunction,
    convert,
    parameter,
)
from stochpop.core.programs import Now
from stochpop.core.tracing import replace
from stochpop.models.base import Drivers, Events
from stochpop.models.stage import StageModel
from stochpop.noise.base import Noise, Sum, check_noise, terms_of


class Ricker(Checked):
    """A fertility that falls exponentially with the adults."""

    fecundity: Number = parameter(NON_NEGATIVE)
    crowding: Number = parameter(NON_NEGATIVE)

    def __call__(self, now: Now) -> Array:
        return self.fecundity * jnp.exp(-self.crowding * now.adults)


class Eaten(Checked):
    """The mortality of juveniles among cannibals."""

    juvenile_mortality: Number = parameter(NON_NEGATIVE)
    predation: Number = parameter(NON_NEGATIVE)

    def __call__(self, now: Now) -> Array:
        return self.juvenile_mortality + self.predation * now.adults


class Fed(Checked):
    """The mortality of cannibals."""

    adult_mortality: Number = parameter(NON_NEGATIVE)
    benefit: Number = parameter(NON_NEGATIVE)

    def __call__(self, now: Now) -> Array:
        return self.adult_mortality - self.benefit * now.juveniles


class OfOneQuantity(eqx.Module):
    """A function of one number, as a function of `now`."""

    function: Callable[[Array], Array]
    quantity: str = eqx.field(static=True)

    def __call__(self, now: Now) -> Array:
        return self.function(getattr(now, self.quantity))

    def __repr__(self) -> str:
        return f"{self.function!r} of {self.quantity}"


def nicholson(
    fecundity: Number,
    crowding: Number,
    juvenile_mortality: NumberOrFunction,
    adult_mortality: NumberOrFunction,
    maturation: Number,
    noise: Noise | None = None,
    *,
    drivers: Drivers = None,
    events: Events = None,
) -> StageModel:
    """Nicholson's blowflies: fertility is fecundity × exp(−crowding × adults)."""
    fertility = Ricker(fecundity, crowding)
    return StageModel(
        fertility,
        juvenile_mortality,
        adult_mortality,
        maturation,
        noise=noise,
        drivers=drivers,
        events=events,
    )


def additive_nicholson(
    fecundity: Number,
    crowding: Number,
    juvenile_mortality: NumberOrFunction,
    adult_mortality: NumberOrFunction,
    maturation: Number,
    noise: Noise | None = None,
    *,
    drivers: Drivers = None,
    events: Events = None,
) -> StageModel:
    """The customary model that appends A dν to Nicholson's delay equation, for comparison.

    Its recruits do not carry the noise that they lived through as juveniles, so it is
    `nicholson` with every term moved to the adults.
    """
    check_noise(noise)
    terms = terms_of(noise)
    if any(term.on == "juveniles" for term in terms):
        raise InputError(
            "on = 'juveniles' is not valid in additive_nicholson, whose noise is on adults; "
            "use nicholson."
        )
    moved = tuple(term if term.on == "recruits" else replace(term, on="adults") for term in terms)
    noise = Sum(moved) if len(moved) > 1 else next(iter(moved), None)
    return nicholson(
        fecundity,
        crowding,
        juvenile_mortality,
        adult_mortality,
        maturation,
        noise,
        drivers=drivers,
        events=events,
    )


def cannibalism(
    fecundity: Number,
    crowding: Number,
    juvenile_mortality: Number,
    adult_mortality: Number,
    maturation: Number,
    noise: Noise | None = None,
    *,
    predation: Number,
    benefit: Number,
    drivers: Drivers = None,
    events: Events = None,
) -> StageModel:
    """Nicholson's model with adults that eat juveniles.

    Juveniles die at juvenile_mortality + predation × adults, and adults at
    adult_mortality − benefit × juveniles, which is not kept from going negative.
    """
    eaten, fed = Eaten(juvenile_mortality, predation), Fed(adult_mortality, benefit)
    return nicholson(
        fecundity, crowding, eaten, fed, maturation, noise, drivers=drivers, events=events
    )


def recruitment_delayed(
    fertility: NumberOrFunction,
    juvenile_mortality: NumberOrFunction,
    adult_mortality: NumberOrFunction,
    maturation: Number,
    noise: Noise | None = None,
    *,
    drivers: Drivers = None,
    events: Events = None,
) -> StageModel:
    """The model in which the adults' equation stands alone.

    `fertility` and `adult_mortality` are numbers or functions of the number of adults, and
    `juvenile_mortality` is a number or a function of time.
    """

    def of(quantity: str, name: str, rate: NumberOrFunction) -> NumberOrFunction:
        rate = convert(name, rate, Declaration(NON_NEGATIVE, (quantity,)))
        return OfOneQuantity(rate, quantity) if callable(rate) else rate

    return StageModel(
        of("adults", "fertility", fertility),
        of("time", "juvenile_mortality", juvenile_mortality),
        of("adults", "adult_mortality", adult_mortality),
        maturation,
        noise=noise,
        drivers=drivers,
        events=events,
    )
