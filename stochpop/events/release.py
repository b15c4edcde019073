"""Putting individuals in."""

from collections.abc import Mapping
from typing import ClassVar, NoReturn

import jax.numpy as jnp
from jaxtyping import Array

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.errors import InputError
from stochpop.core.names import Names
from stochpop.core.parameters import NumberOrFunction, optional_number, parameter
from stochpop.events.base import Effect, Event, event_times, stage_names


class Release(Event):
    """Adds individuals, who have just entered their stage.

    Args:
        times: When. An output at one of these times sees its effect.
        number: How many; a number, or a rule that is a function of `now`.
        into: The stage. It can be left out if the model has only one, or if `age` is given.
        age: For an `AgeModel`, their age. By default it is the youngest of their stage.
        every, until: To repeat the times with this period, and when to stop.
    """

    times: tuple[float, ...] = event_times()
    number: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",))
    into: Names = stage_names("into")
    age: float | None = optional_number("age", NON_NEGATIVE)
    kind: ClassVar[str] = "release"
    _adds: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.age is not None and self.into != "total":
            raise InputError(f"age = {self.age:g} settles the stage too; leave out into=.")

    @property
    def _targets(self) -> Names:
        return self.into

    def _effect(self, now: Mapping[str, Array], stock: Array) -> Effect:
        number = self.number(now)
        return Effect(added=jnp.where(number >= 0, number, jnp.nan), age=self.age)

    def _when_rare(self) -> NoReturn:
        raise InputError(
            "the model has a release, which no growth rate per individual describes; "
            "leave it out for the closed population, or use sp.long_run."
        )
