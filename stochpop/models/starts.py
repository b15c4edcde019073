"""Where a run starts."""

import equinox as eqx
from jaxtyping import Array, Float

from stochpop.core.checks import FINITE, NON_NEGATIVE, as_fixed, as_increasing, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import Checked, Number, NumberOrFunction, parameter


class Start(Checked):
    """The population at one time: its totals, or its density by age.

    Args:
        juveniles: Their number, spread evenly over the ages below maturation.
        adults: Their number. Of the two totals, one that is left out is 0.
        density: Individuals per unit of age, as a function of age that falls to 0.
        time: When the run starts.
    """

    juveniles: Number = parameter(NON_NEGATIVE, default=None)
    adults: Number = parameter(NON_NEGATIVE, default=None)
    density: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("age",), default=None)
    time: float = eqx.field(
        static=True, default=0.0, converter=lambda time: as_fixed("time", time, FINITE)
    )

    def __check_init__(self) -> None:
        totals = self.juveniles is not None or self.adults is not None
        if totals == (self.density is not None):
            raise InputError(
                f"the start has {'both totals and' if totals else 'neither totals nor'} a "
                "density; give juveniles and adults, or density."
            )
        if not (totals or callable(self.density)):
            raise InputError(f"density = {self.density} is not valid; give a function of age.")


class History(Checked):
    """Past counts, straight between their times. The run starts at the last.

    The juveniles at the start are the survivors of the births that these adults had, without
    noise, so the counts must reach back at least one maturation time.

    Args:
        times: Increasing times.
        adults: The count at each.
        juveniles: The count at each. Read only by a fertility or juvenile mortality that
            depends on juveniles or on the total, and then required.
    """

    times: tuple[float, ...] = eqx.field(
        static=True, converter=lambda times: tuple(as_increasing("times", times).tolist())
    )
    adults: Float[Array, " times"] = parameter(NON_NEGATIVE, dimensions=(1,))
    juveniles: Float[Array, " times"] | None = parameter(
        NON_NEGATIVE, dimensions=(1,), default=None
    )

    def __check_init__(self) -> None:
        for name in ("adults", "juveniles"):
            if getattr(self, name) is not None:
                check_length(name, getattr(self, name), len(self.times), "time")

    @property
    def time(self) -> float:
        """When the run starts."""
        return self.times[-1]
