"""Where a run starts."""

import dataclasses
from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from stochpop.core.checks import FINITE, NON_NEGATIVE, as_fixed, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked, Number, NumberOrFunction, fixed_series, parameter
from stochpop.core.tracing import replace

Series = Float[Array, " n"] | None


class Start(Checked):
    """The population at one time: its totals, its density by age, or its classes.

    Args:
        juveniles: Their number, spread evenly over the ages below maturation.
        adults: Their number; in an `AgeModel`, spread evenly from maturation to `max_age`.
            Of the two totals, one that is left out is 0.
        density: Individuals per unit of age, as a function of age that falls to 0.
        time: When the run starts.
        newborns: For an `AgeModel`, a founding cohort all of age 0, alone or with a density.
        classes: For a `ClassModel`, the number in each class.
        past_total: For a `ClassModel` with memory, the total at all earlier times. By default
            it is the total at the start.
    """

    juveniles: Number = parameter(NON_NEGATIVE, default=None)
    adults: Number = parameter(NON_NEGATIVE, default=None)
    density: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("age",), default=None)
    time: float = eqx.field(
        static=True, default=0.0, converter=lambda time: as_fixed("time", time, FINITE)
    )
    newborns: Number = parameter(NON_NEGATIVE, default=None)
    classes: Series = parameter(NON_NEGATIVE, dimensions=(1,), default=None)
    past_total: Number = parameter(NON_NEGATIVE, default=None)

    def __check_init__(self) -> None:
        forms = ({"juveniles", "adults"}, {"density", "newborns"}, {"classes", "past_total"})
        given = _given(self)
        if not (set(given) - {"past_total"} and any(form >= set(given) for form in forms)):
            raise InputError(
                f"the start has {' and '.join(given) or 'nothing'}; "
                "give juveniles and adults, or a density and newborns, or classes."
            )
        if not (self.density is None or callable(self.density)):
            raise InputError(f"density = {self.density} is not valid; give a function of age.")


class History(Checked):
    """Past counts or births, straight between their times. The run starts at the last.

    The past is taken to have had no noise.

    Args:
        times: Increasing times.
        adults: For a `StageModel`, the count at each time. The juveniles at the start are the
            survivors of these adults' births, so the counts must reach back one maturation.
        juveniles: The count at each time. Read only by a fertility or a juvenile mortality
            that depends on juveniles or on the total, and then required.
        births: For an `AgeModel`, the birth rate at each time. None were born before the first.
    """

    times: tuple[float, ...] = fixed_series("times")
    adults: Series = parameter(NON_NEGATIVE, dimensions=(1,), default=None)
    juveniles: Series = parameter(NON_NEGATIVE, dimensions=(1,), default=None)
    births: Series = parameter(NON_NEGATIVE, dimensions=(1,), default=None)

    def __check_init__(self) -> None:
        given = _given(self)
        if given not in (["adults"], ["adults", "juveniles"], ["births"]):
            raise InputError(
                f"the history has {' and '.join(given) or 'nothing'}; give adults, or births."
            )
        for name in given:
            check_length(name, getattr(self, name), len(self.times), "time")

    @property
    def time(self) -> float:
        """When the run starts."""
        return self.times[-1]

    def _ending_at_zero(self) -> "History":
        """Its times are part of a compiled program, which every start can then share."""
        before = (float(f"{each - self.time:.12g}") for each in self.times)
        return replace(self, times=tuple(before))


AnyStart: TypeAlias = Start | History


def check_start(start: Start | History, model: Any, usable: set[str], example: str) -> None:
    """Refuse a start that this kind of model would have to ignore or guess at."""
    if unusable := [
        name for name in _given(start) if f"{type(start).__name__}.{name}" not in usable
    ]:
        raise InputError(
            f"a {type(start).__name__} with {' and '.join(unusable)} cannot start this "
            f"{type(model).__name__}; give {example}."
        )


def totals_of(start: Start) -> tuple[Number, Number]:
    """The juveniles and the adults."""
    juveniles, adults = (0.0 if n is None else n for n in (start.juveniles, start.adults))
    return juveniles, adults


def _given(start: Start | History) -> list[str]:
    fields = (field.name for field in dataclasses.fields(start) if "declared" in field.metadata)
    return [name for name in fields if getattr(start, name) is not None]
