"""The stochastic McKendrick equation, with any schedule of rates by age."""

from stochpop.core.checks import FINITE, NON_NEGATIVE, POSITIVE
from stochpop.core.parameters import Number, NumberOrFunction, fixed_number, parameter
from stochpop.models.base import Model
from stochpop.models.description import Compartment, Description, Structure


class AgeModel(Model):
    """A density of individuals by age.

    A rate is a number, or a function of `(age, now)` written with `jax.numpy`. `now` has `time`
    and `total`, and with a `maturation` also `juveniles` and `adults`.

    Args:
        fertility: Births per individual per unit of time.
        mortality: Deaths per individual per unit of time.
        max_age: Where ages stop being told apart. Nobody is removed there: all who are older
            form one open class that lives and breeds at the rates of `max_age`.
        migration: Arrivals per unit of age and of time, below `max_age`; negative for departures.
        maturation: The age that parts juveniles from adults. It changes no rate by itself.
        noise: A term such as `Brownian(sigma=0.2)`, or a sum of terms.
        drivers: Names with their drivers, from `sp.drivers`, which rates read from `now`.
        events: A list of harvests, releases and ceilings.
    """

    fertility: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("age", "now"))
    mortality: NumberOrFunction = parameter(NON_NEGATIVE, arguments=("age", "now"))
    max_age: float = fixed_number("max_age", POSITIVE)
    migration: NumberOrFunction = parameter(FINITE, arguments=("age", "now"), default=None)
    maturation: Number = parameter(NON_NEGATIVE, default=None)

    @property
    def _way_to_stages(self) -> str:
        return "give the model a maturation age"

    def _lower(self) -> Description:
        stages = () if self.maturation is None else ("juveniles", "adults")
        everybody = Compartment(
            "total",
            Structure.AGED,
            self.mortality,
            births={"total": self.fertility},
            arrivals=self.migration,
            duration=self.maturation,
            max_age=self.max_age,
            parts=stages,
        )
        return Description((everybody,), stages)
