"""What a model's rates imply if they stay as they are."""

import dataclasses
import functools
import math

import numpy as np

from stochpop.analysis.deterministic.age_curve import ByAgeOrClass, start_from
from stochpop.analysis.deterministic.cells import Numbers
from stochpop.analysis.deterministic.lives import AgeLife, Life, life_of
from stochpop.analysis.deterministic.sensitivity import sensitivities_of
from stochpop.analysis.deterministic.vital import Sizes, Vital, sizes_of, vital_rates
from stochpop.core.checks import NON_NEGATIVE, as_fixed
from stochpop.core.errors import InputError, warn
from stochpop.core.naming import parameters
from stochpop.core.printing import plain
from stochpop.ensemble.quantities import Variables
from stochpop.models.age import has_migration
from stochpop.models.base import Model
from stochpop.models.starts import Start

_FIGURES = (
    "intrinsic_rate",
    "net_reproduction",
    "generation_time",
    "mean_parent_age",
    "life_expectancy",
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Demography:
    """Growth, generations and stable structure: the result of `sp.demography`.

    A figure that has no meaning raises an error that says why.
    """

    _life: Life
    _rate: float | None

    @property
    def intrinsic_rate(self) -> float:
        """The root r of the Euler–Lotka equation: in the long run births go as exp(r t)."""
        if self._rate is None:
            raise InputError(
                f"nobody is born at total {self._life.sizes['total']:g}, so there is only a life "
                "expectancy; give a fertility above 0, or a size at which it is."
            )
        return self._rate

    @property
    def net_reproduction(self) -> float:
        """R0, the births that a newborn can expect. Infinite if some breed and never die."""
        return math.exp(self._life.log_births(0.0))

    @property
    def generation_time(self) -> float:
        """log(R0) / r: the time in which the population grows by the factor R0."""
        rate, log_births = self.intrinsic_rate, self._life.log_births(0.0)
        if log_births == math.inf:
            raise InputError(
                "some breed and never die, so R0 and log(R0) / r are infinite; "
                "use mean_parent_age, or give the oldest a mortality above 0."
            )
        return self._life.parent_age(rate / 2) if abs(log_births) < 1e-5 else log_births / rate

    @property
    def mean_parent_age(self) -> float:
        """The mean age of the parents of newborns, in the stable population."""
        return float(self._life.parent_age(self.intrinsic_rate))

    @property
    def life_expectancy(self) -> float:
        """The mean length of a life. Infinite if some never die."""
        return self._life.expectancy()

    @property
    def stable_distribution(self) -> ByAgeOrClass:
        """A density of area 1 as a function of age, or the share in each class."""
        if not self._settles:
            raise InputError(
                f"births decline at {-self.intrinsic_rate:.4g}, but those past breeding die at "
                f"only {self._life.slowest_exit():.4g}, so they pile up and no distribution is "
                "stable; raise the mortality of the oldest."
            )
        return self._life.distribution(self.intrinsic_rate)

    @property
    def reproductive_value(self) -> ByAgeOrClass:
        """Future births discounted at r, by age or by class. A newborn's is 1."""
        return self._life.value(self.intrinsic_rate)

    @property
    def sensitivities(self) -> dict[str, Numbers]:
        """The slope of the intrinsic rate in each parameter, under its name in `sp.parameters`."""
        return {name: slope * 1 for name, slope in self._slopes.items()}

    @property
    def elasticities(self) -> dict[str, Numbers]:
        """The relative change in the intrinsic rate for a relative change in each parameter."""
        rate, values = self.intrinsic_rate, parameters(self._life.vital.model)
        if abs(self._life.log_births(0.0)) < 1e-10:
            raise InputError(
                "the intrinsic rate is 0 and has no relative change; use sensitivities."
            )
        scaled = {k: values[k] * np.where(values[k], v, 0) / rate for k, v in self._slopes.items()}
        return {name: value if value.ndim else float(value) for name, value in scaled.items()}

    def start(self, total: float, *, time: float = 0.0) -> Start:
        """So many individuals in the stable distribution."""
        return start_from(self.stable_distribution, as_fixed("total", total, NON_NEGATIVE), time)

    @functools.cached_property
    def _slopes(self) -> dict[str, Numbers]:
        return sensitivities_of(self._life, self.intrinsic_rate)

    @property
    def _settles(self) -> bool:
        slowest = self._life.slowest_exit()
        # Where the slowest to leave do breed, the rate lies above that bound but for rounding.
        return self.intrinsic_rate > -slowest or self._life.log_births(-slowest) == math.inf

    def _variables(self) -> Variables:
        """For a sweep. A figure that has no meaning is NaN there, with its reason as a warning."""
        found = dict.fromkeys(_FIGURES, math.nan)
        for name in found:
            try:
                found[name] = getattr(self, name)
            except InputError as error:
                warn(str(error))
        return {name: ((), value) for name, value in found.items()}

    def __repr__(self) -> str:
        life, names = self._life, ["net_reproduction", "life_expectancy"]
        notes = ["nobody is born"] if self._rate is None else []
        if self._rate is not None:
            names.insert(0, "intrinsic_rate")
            names += ["generation_time"] * math.isfinite(self.net_reproduction)
            notes += ["those past breeding outlast the decline in births"] * (not self._settles)
        if self.life_expectancy == math.inf:
            notes.append("some never die")
        elif isinstance(life, AgeLife) and "age" in getattr(
            life.vital.rates.get("mortality"), "reads", ()
        ):
            share = life.open_years() / self.life_expectancy
            notes += [f"{share:.0%} of life is lived past max_age, at its rates"] * (share > 0.01)
        figures = ", ".join(f"{name}={plain(getattr(self, name), 5)}" for name in names)
        return f"Demography({'; '.join([figures, *notes])})"


def demography(
    model: Model,
    *,
    total: float | None = None,
    juveniles: float | None = None,
    adults: float | None = None,
    time: float | None = None,
) -> Demography:
    """Growth, generations and stable structure without noise, by default at zero density.

    Args:
        model: Any model without migration. Its noise is left out; see `sp.growth_rate`.
        total: The size at which to hold the rates that depend on it, and on its memory.
        juveniles, adults: Likewise, in place of `total` for a model with stages.
        time: The time at which to hold the rates. Required if any depends on it.
    """
    vital = vital_rates(model, time, "demography")
    if has_migration(model):
        raise InputError(
            "the model has migration, which no rate per individual describes; use sp.equilibrium, "
            "or dataclasses.replace(model, migration=None) for the closed population."
        )
    return Demography(*life_of(vital, _held_sizes(vital, total, juveniles, adults)))


def _held_sizes(
    vital: Vital, total: float | None, juveniles: float | None, adults: float | None
) -> Sizes:
    asked = {"total": total, "juveniles": juveniles, "adults": adults}
    given = {k: as_fixed(k, size, NON_NEGATIVE) for k, size in asked.items() if size is not None}
    stages = sorted(given.keys() - {"total"})
    if stages and ("total" in given or "adults" not in vital.model.quantities):
        raise InputError(
            f"{stages[0]} = {given[stages[0]]:g} is not valid here; give total alone, "
            "or juveniles and adults for a model with stages."
        )
    if given.get("total") and (read := sorted(vital.reads & {"juveniles", "adults"})):
        raise InputError(
            f"total = {total:g} does not settle the {' and '.join(read)} that the rates depend on; "
            "give juveniles= and adults=."
        )
    return sizes_of(given.get("juveniles", 0.0), given.get("adults", given.get("total", 0.0)))
