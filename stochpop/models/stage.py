"""The juvenile/adult reduction of the stochastic McKendrick equation."""

from stochpop.core.checks import NON_NEGATIVE
from stochpop.core.parameters import Number, NumberOrFunction, parameter
from stochpop.models.base import Model, mark_no_delay
from stochpop.models.description import Compartment, Description, Structure


class StageModel(Model):
    """Juveniles that become adults at a fixed age; only adults breed.

    A rate is a number, or a function of `now` written with `jax.numpy`. `now` has `time`,
    `juveniles`, `adults` and `total`.

    Args:
        fertility: Births per adult per unit of time.
        juvenile_mortality: Deaths per juvenile per unit of time.
        adult_mortality: Deaths per adult per unit of time.
        maturation: The age of adulthood. With 0 there are no juveniles and no delay.
        noise: A term such as `Brownian(sigma=0.2)`, or a sum of terms.
        drivers: Names with their drivers, from `sp.drivers`, which rates read from `now`.
        events: A list of harvests, releases and ceilings.
    """

    fertility: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",))
    juvenile_mortality: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",))
    adult_mortality: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("now",))
    maturation: Number = parameter(NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.maturation = mark_no_delay(self.maturation)

    def _lower(self) -> Description:
        juveniles = Compartment(
            "juveniles",
            Structure.TIMED,
            self.juvenile_mortality,
            duration=self.maturation,
            becomes={"adults": None},
            timing=("maturation",),
        )
        births = {"juveniles": self.fertility}
        adults = Compartment("adults", Structure.MIXED, self.adult_mortality, births)
        return Description((juveniles, adults), ("juveniles", "adults"))
