"""The course of a life under fixed rates, by age or by class."""

import abc
import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy import special

from stochpop.analysis.deterministic.age_curve import AgeCurve, ByAgeOrClass, start_from
from stochpop.analysis.deterministic.cells import WEIGHTS, Numbers, integral, march, nodes_of
from stochpop.analysis.deterministic.held import Held
from stochpop.analysis.deterministic.life import Life
from stochpop.analysis.deterministic.mesh import Table, first_edges, refine, tabulate, with_breaks
from stochpop.analysis.deterministic.sensitivity import (
    LEAST_GAP,
    age_slopes,
    by_name,
    class_slopes,
    numbers_of,
    with_numbers,
)
from stochpop.analysis.deterministic.vital import CLASS_RATES, Sizes, Vital, check_rates
from stochpop.core.programs import read_by
from stochpop.models.starts import Start

_CERTAIN_HAZARD = 1e5  # past which nobody is left, whatever the rate of discount


class LineLife(Life):
    """One that runs along a line, of ages or of classes."""

    vital: Vital
    sizes: Sizes

    @property
    def held(self) -> Held:  # type: ignore[override]
        return self.vital.held

    @abc.abstractmethod
    def slowest_exit(self) -> float:
        """A population that declines faster than this has no stable distribution."""

    @abc.abstractmethod
    def distribution(self, rate: float) -> ByAgeOrClass: ...

    def barren(self) -> str:
        return (
            f"nobody is born at total {self.sizes['total']:g}, so there is only a life "
            "expectancy; give a fertility above 0, or a size at which it is."
        )

    def piling_up(self, rate: float) -> str | None:
        slowest = self.slowest_exit()
        # Where the slowest to leave do breed, the rate lies above that bound but for rounding.
        if rate > -slowest or self.log_births(-slowest) == math.inf:
            return None
        return (
            f"births decline at {-rate:.4g}, but those past breeding die at only {slowest:.4g}, "
            "so they pile up and no distribution is stable; raise the mortality of the oldest."
        )

    def start(self, rate: float, total: float, time: float) -> Start:
        return start_from(self.distribution(rate), total, time)


@dataclasses.dataclass(frozen=True, eq=False)
class AgeLife(LineLife):
    vital: Vital
    sizes: Sizes
    table: Table

    def log_births(self, rate: float) -> float:
        fertility, mortality, _ = self.table.open
        closed = self._log_closed(rate)
        if fertility == 0 or self.table.hazard[1][-1] > _CERTAIN_HAZARD:
            return closed  # the open class adds nothing
        if rate + mortality <= 0:
            return math.inf
        later = math.log(fertility) - math.log(rate + mortality) - self._exponents(rate)[1]
        return float(np.logaddexp(closed, later))

    def parent_age(self, rate: float) -> float:
        share, gap = self._open_share(rate), self.gap(rate)
        closed = math.exp(self._log_closed(rate, nodes_of(self.table.edges)))
        moment = closed + share * (self.vital.end + 1 / gap)
        return moment / (math.exp(self._log_closed(rate)) + share)

    def expectancy(self) -> float:
        return float(integral(self.table.edges, np.exp(-self.table.hazard[0]))) + self.open_years()

    def open_years(self) -> float:
        """The part of the life expectancy that is lived in the open class."""
        reached, mortality = math.exp(-self.table.hazard[1][-1]), float(self.table.open[1])
        return reached and (reached / mortality if mortality > 0 else math.inf)

    def slowest_exit(self) -> float:
        return self.table.open[1] if self.table.hazard[1][-1] < _CERTAIN_HAZARD else math.inf

    def gap(self, rate: float) -> float:
        """rate + the open class's mortality, which the sum itself may lose to rounding."""
        fertility, mortality, _ = self.table.open
        gap = rate + mortality
        if fertility > 0 and gap < 1e-8 * abs(rate) and (closed := self._log_closed(rate)) < 0:
            gap = fertility * math.exp(-self._exponents(rate)[1]) / -math.expm1(closed)
        return max(float(gap), LEAST_GAP)

    def distribution(self, rate: float) -> AgeCurve:
        inside, last = self._exponents(rate)
        least = min(inside.min(), last)
        inside, last, gap = np.exp(least - inside), math.exp(least - last), self.gap(rate)
        total = float(integral(self.table.edges, inside)) + last / gap
        return AgeCurve(self.table.edges, inside / total, last / total, gap)

    def value(self, rate: float) -> AgeCurve:
        fertility, mortality, _ = self.table.rates[:, ::-1, ::-1]
        last = self.table.open[0] / self.gap(rate)
        backwards = march(-self.table.edges[::-1], mortality, fertility, last, rate)[0]
        return AgeCurve(self.table.edges, backwards[::-1, ::-1], last, 0.0)

    def notes(self) -> list[str]:
        share = self.open_years() / self.expectancy()
        by_age = "age" in read_by(self.vital.rates.get("mortality"))
        return [f"{share:.0%} of life is lived past max_age, at its rates"] * (
            by_age and share > 0.01
        )

    def sensitivities(self, rate: float) -> dict[str, Numbers]:
        age, count = self.parent_age(rate), len(numbers_of(self.vital.rates))
        slopes = age_slopes(self.table, rate, self.gap(rate), age) if count else np.zeros(0)
        if slopes is None:
            slopes = np.array([self._by_difference(at, rate) for at in range(count)])
        return by_name(self.vital, slopes, age)

    def _by_difference(self, at: int, rate: float) -> float:
        """For jumps that cannot be read from the function, which autodiff would take as fixed."""
        vector = numbers_of(self.vital.rates)

        def births(change: float) -> float:
            moved = vector + change * (np.arange(len(vector)) == at)
            vital = self.vital.with_rates(with_numbers(self.vital.rates, moved))
            edges = with_breaks(vital, np.append(self.table.edges, vital.end))
            table = refine(refine(tabulate(vital, self.sizes, edges)), rate)
            return AgeLife(vital, self.sizes, table).log_births(rate)

        step = 1e-5 * abs(vector[at])
        if step == 0:  # a rate may not be valid below 0
            return (births(1e-8) - births(0.0)) / 1e-8
        return (births(step) - births(-step)) / (2 * step)

    def _exponents(self, rate: float) -> tuple[np.ndarray, float]:
        inside, at_edges = self.table.hazard
        return inside + rate * nodes_of(self.table.edges), at_edges[-1] + rate * self.vital.end

    def _log_closed(self, rate: float, factor: Numbers = 1.0) -> float:
        amounts = self.table.rates[0] * WEIGHTS * np.diff(self.table.edges)[:, None] * factor
        # Past a certain death nobody is left, however steeply the population declines.
        used = (amounts > 0) & (self.table.hazard[0] < _CERTAIN_HAZARD)
        return _log_sum(np.log(amounts[used]) - self._exponents(rate)[0][used])

    def _open_share(self, rate: float) -> float:
        fertility = float(self.table.open[0])
        return fertility and fertility * math.exp(-self._exponents(rate)[1]) / self.gap(rate)


@dataclasses.dataclass(frozen=True, eq=False)
class ClassLife(LineLife):
    vital: Vital
    sizes: Sizes
    fertility: Float[np.ndarray, " classes"]
    mortality: Float[np.ndarray, " classes"]
    progression: Float[np.ndarray, " classes"]  # 0 for the last

    @property
    def exits(self) -> np.ndarray:
        return self.mortality + self.progression

    @property
    def reached(self) -> int:
        """How many classes a newborn can come to."""
        return int(np.argmin(self.progression > 0)) + 1

    def log_births(self, rate: float) -> float:
        return _log_sum(self._log_births(rate)[1])

    def parent_age(self, rate: float) -> float:
        breeding, births = self._log_births(rate)
        ages = np.cumsum(1 / (rate + self.exits[: breeding[-1] + 1]))
        return float(special.softmax(births) @ ages[breeding])

    def expectancy(self) -> float:
        return float(np.exp(self._log_stays(0.0)).sum())

    def slowest_exit(self) -> float:
        return self.exits[: self.reached].min()

    def distribution(self, rate: float) -> np.ndarray:
        shares = special.softmax(self._log_stays(rate))
        return np.pad(shares, (0, len(self.exits) - self.reached))

    def value(self, rate: float) -> np.ndarray:
        values = np.zeros(len(self.exits) + 1)
        for at in reversed(range(len(self.exits))):
            onward = self.progression[at] and self.progression[at] * values[at + 1]
            gain, loss = self.fertility[at] + onward, rate + self.exits[at]
            values[at] = gain and (gain / loss if loss > 0 else math.inf)
        return values[:-1]

    def sensitivities(self, rate: float) -> dict[str, Numbers]:
        used = int(np.sum(np.cumprod(rate + self.exits > 0)))
        slopes = class_slopes(self.vital, self.sizes, rate, used)
        return by_name(self.vital, slopes, self.parent_age(rate))

    def _log_stays(self, rate: float) -> np.ndarray:
        """The discounted time that a newborn spends in each class that it can reach."""
        exits = rate + self.exits[: self.reached]
        arrivals = np.log(np.append(1, self.progression[: self.reached - 1]))
        with np.errstate(divide="ignore"):
            return np.cumsum(arrivals - np.log(np.maximum(exits, 0)))

    def _log_births(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        breeding = np.flatnonzero(self.fertility[: self.reached])
        return breeding, np.log(self.fertility[breeding]) + self._log_stays(rate)[breeding]


def life_of(vital: Vital, sizes: Sizes) -> tuple[Life, float | None]:
    """The life under these rates, and its intrinsic rate unless nobody is ever born."""
    if vital.classes:
        values = vital(sizes)
        check_rates(values, CLASS_RATES, None, sizes)
        life: Life = ClassLife(vital, sizes, *values)
        return life, life.intrinsic_rate() if life.log_births(0.0) > -math.inf else None
    table = refine(tabulate(vital, sizes, first_edges(vital, 256)))
    while True:
        table.check()
        life = AgeLife(vital, sizes, table)
        if life.log_births(0.0) == -math.inf:
            return life, None
        rate, coarser = life.intrinsic_rate(), table
        if (table := refine(table, rate)) is coarser:
            return life, rate


def _log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs))
