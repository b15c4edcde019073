"""The course of a life through any network of stages, under fixed rates.

The Euler–Lotka equation says that the next-generation matrix, with later births discounted at r,
has a spectral radius of 1. Those born at r then keep up the stable sizes.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from stochpop.analysis.deterministic.cells import Numbers
from stochpop.analysis.deterministic.held import Held, Values, as_inputs
from stochpop.analysis.deterministic.life import Life
from stochpop.analysis.deterministic.matrices import geometric_sum, null_vectors
from stochpop.analysis.deterministic.network import (
    OUTSIDE,
    ByFlow,
    ByStage,
    Chosen,
    Flow,
    Kind,
    Matrix,
    Network,
    components,
    flows_of,
    reached,
)
from stochpop.analysis.deterministic.sensitivity import through_flows
from stochpop.core.errors import InputError
from stochpop.core.precision import precision
from stochpop.models.base import describe
from stochpop.models.starts import Start

_COMPLEX_STEP = 1e-30  # a derivative is the imaginary part over this, and nothing is subtracted
_MOST_ENTRIES = 1e14  # into stages in one life; more means a loop that only rounding ends
_BATCH = 128  # derivatives taken at once, which bounds the memory


@dataclasses.dataclass(frozen=True, eq=False)
class StageLife(Life):
    """Of one species. Its `breeders` are the stages that all lead to each other through births."""

    held: Held
    now: Values
    network: Network
    values: ByFlow
    breeders: Chosen  # none, if no newborn comes to breed
    followed: Chosen  # the stages that were asked for

    def log_births(self, rate: float) -> float:
        if not self.breeders.any():
            return -math.inf
        return _log_radius(*self._breeding, rate)

    def parent_age(self, rate: float) -> float:
        """Each birth is weighted by the newborn's reproductive value."""
        network, values = self._breeding
        births = network.matrix(values, Kind.BIRTHS)
        # At the root the radius is 1, though so near a pole that rounding may hide it.
        radius = 1.0 if rate == self._root else math.exp(self.log_births(rate))
        left, right = null_vectors(_balance(network, values, rate) + births * (1 / radius - 1))
        slope = left @ _net(network, values, right, rate + _COMPLEX_STEP * 1j).imag / _COMPLEX_STEP
        return float(-slope * radius / (left @ births @ right))

    def expectancy(self) -> float:
        newborns = self._newborns()
        lived = reached(self.network.graph(self.values, births=False), newborns > 0)
        stays = _stays(*self._within(lived), 0.0)
        return math.inf if stays is None else float((stays @ newborns[lived]).sum())

    def barren(self) -> str:
        stalled = self.network.named(self.network.timed & (self.network.speeds(self.values) == 0))
        why = f"{' and '.join(stalled)} do not develop, so " * bool(stalled)
        return (
            f"{why}no newborn comes to breed at total {self.now['total']:g}, and there is only a "
            "life expectancy; hold the rates where some do, with stages=, drivers= or time=."
        )

    def piling_up(self, rate: float) -> str | None:
        if not (piled := self.network.named(np.isinf(self._sizes))):
            return None
        return (
            f"births go at the rate {rate:.4g}, but those in {', '.join(piled)} outlast them, so "
            "they pile up and no distribution is stable; raise their mortality, or give of= to "
            "follow those of them who breed."
        )

    def distribution(self, rate: float) -> dict[str, float]:
        return self._by_name(self._sizes / self._sizes.sum())

    def value(self, rate: float) -> dict[str, float]:
        newborns = self._newborns()
        return self._by_name(self._worth / (newborns[self.breeders] @ self._worth[self.breeders]))

    def start(self, rate: float, total: float, time: float) -> Start:
        there = self._sizes > 0
        network, values = self._within(there)
        sizes = total * self._sizes[there] / self._sizes.sum()
        return Start(stages=network.spread(values, sizes, rate), time=time)

    def sensitivities(self, rate: float) -> dict[str, Numbers]:
        """The balance between the left and the right null vector stays 0 as the rate moves."""
        network, values = self.network, self.values
        worth, sizes = (np.where(np.isinf(it), 0, it) for it in (self._worth, self._sizes))

        def balance(values: ByFlow, growth: complex = rate) -> np.ndarray:
            return _net(network, values, sizes, growth)[..., worth > 0] @ worth[worth > 0]

        steps = np.array_split(np.eye(len(values)), 1 + len(values) // _BATCH)
        slopes = np.concatenate([balance(values + _COMPLEX_STEP * 1j * it).imag for it in steps])
        slopes /= _COMPLEX_STEP
        speeds, losses = network.speeds(values), network.exits(values) + rate
        for block in filter(lambda block: speeds[block].any(), network.blocks):
            # Development cannot go below 0, so there its slope is one-sided.
            for stage in block[(speeds[block] == 0) & self.breeders[block]]:
                unit = network.are(Kind.DEVELOPMENT) & (network.sources == stage)
                step = 1e-4 * min(losses[stage], speeds[block][speeds[block] > 0].min())
                ahead = balance(values + step * np.arange(3)[:, None] * unit)
                slopes[unit] = ahead @ [-1.5, 2, -0.5] / step
        slopes /= -balance(values, rate + _COMPLEX_STEP * 1j).imag / _COMPLEX_STEP
        # A new way to breed, through those who outlast the rest, would make the rate jump.
        ends = (
            np.append(self._sizes, 0)[network.sources],
            np.append(self._worth, 0)[network.targets],
        )
        slopes[(np.minimum(*ends) > 0) & np.isinf(np.maximum(*ends))] = np.inf
        return through_flows(self.held, self.now, dict(zip(network.labels, slopes, strict=True)))

    def intrinsic_rate(self) -> float:
        return self._root

    @functools.cached_property
    def _root(self) -> float:
        return super().intrinsic_rate()

    @functools.cached_property
    def _breeding(self) -> tuple[Network, ByFlow]:
        return self._within(self.breeders)

    @functools.cached_property
    def _null_vectors(self) -> tuple[ByStage, ByStage]:
        return null_vectors(_balance(*self._breeding, self._root))

    @functools.cached_property
    def _sizes(self) -> ByStage:
        """In the stable population; infinite where they pile up."""
        return self._extended(self._null_vectors[1], backwards=False)

    @functools.cached_property
    def _worth(self) -> ByStage:
        """The reproductive value on entering each stage."""
        return self._extended(self._null_vectors[0], backwards=True)

    def _extended(self, vector: ByStage, backwards: bool) -> ByStage:
        """From the breeders to the stages that they lead to, or to those that lead to them."""
        graph = self.network.graph(self.values)
        graph = graph.T if backwards else graph
        others, slow = reached(graph, self.breeders) & ~self.breeders, np.zeros(len(graph), bool)
        for group in components(graph):
            if others[group].any() and _log_radius(*self._within(group), self._root) >= 0:
                slow |= group
        slow = reached(graph, slow)
        whole, others = np.where(slow, np.inf, 0.0), others & ~slow
        whole[self.breeders] = vector
        if others.any():
            both = others | self.breeders
            balance = _balance(*self._within(both), self._root)
            rows = (balance.T if backwards else balance)[others[both]]
            pushed = rows[:, self.breeders[both]] @ vector
            whole[others] = np.abs(np.linalg.solve(rows[:, others[both]], -pushed))
        return whole

    def _newborns(self) -> ByStage:
        """The share that is born into each stage."""
        network = self.network
        if self.breeders.any():
            parents = np.where(self.breeders, self._sizes, 0)
        else:
            graph = network.graph(np.ones(len(self.values)))
            parents = 1.0 * reached(graph, self.followed)
        born = network.matrix(self.values, Kind.BIRTHS) @ parents
        if self.breeders.any() or np.count_nonzero(born) == 1:
            return born / born.sum()
        possible = network.matrix(np.ones(len(self.values)), Kind.BIRTHS) @ parents > 0
        if not possible.any():
            possible = np.arange(len(network)) == np.argmax(self.followed)
        if possible.sum() > 1:
            raise InputError(
                f"no newborn comes to breed, so nothing settles the shares that are born into "
                f"{' and '.join(network.named(possible))}; hold the rates where some do, with "
                "stages=, drivers= or time=."
            )
        return 1.0 * possible

    def _within(self, chosen: Chosen) -> tuple[Network, ByFlow]:
        network, kept = self.network.within(chosen)
        return network, self.values[kept]

    def _by_name(self, values: ByStage) -> dict[str, float]:
        return dict(zip(self.network.names, values.tolist(), strict=True))


def stage_life(held: Held, now: Values, of: Sequence[str]) -> StageLife:
    """The life of the one population to which these stages belong."""
    description = describe(held.traced)
    whole, flows = Network.of(description), list(flows_of(description))
    followed = np.isin(whole.names, of)
    species = components(whole.graph(np.ones(len(flows))), "weak")
    species = [each for each in species if followed[each].any()]
    _refuse_several(whole, species)
    network, kept = whole.within(species[0])
    flows, followed = [flows[at] for at in kept], followed[species[0]]
    with precision("float64"):
        inputs = as_inputs(now)
        values = np.array([flow.rate(inputs) for flow in flows], float)
    network.check(values, f"at total {now['total']:g}")

    graph, births = network.graph(values), network.matrix(values, Kind.BIRTHS)
    groups = [each for each in components(graph) if births[np.ix_(each, each)].any()]
    ancestors = reached(graph.T, followed)
    named = [each for each in groups if followed[each].any()]
    groups = named or [each for each in groups if ancestors[each].any()]
    _refuse_several(network, groups)
    breeders = groups[0] if groups else np.zeros(len(network), bool)
    affected = reached(graph, breeders | followed)
    for flow, target, value in zip(flows, network.targets, values, strict=True):
        if flow.kind is Kind.ARRIVALS and affected[target]:
            _refuse_arrivals(held, flow, value)
    return StageLife(held, now, network, values, breeders, followed)


def _refuse_several(network: Network, groups: list[Chosen]) -> None:
    if len(groups) > 1:
        choices = [f"of={network.named(each)}" for each in groups[:4]] + ["…"] * (len(groups) > 4)
        raise InputError(
            f"these are {len(groups)} populations, such as species or patches, that do not each "
            f"lead to the others, so each has its own rate; give {' or '.join(choices)}, and "
            "stages= to hold the sizes of the rest."
        )


def _refuse_arrivals(held: Held, flow: Flow, value: float) -> None:
    if value or set(flow.rate.reads) & set(held.description.feedback):
        raise InputError(
            f"the model has {flow.label}, which no rate per individual describes; use "
            "sp.equilibrium, or leave the arrivals out for the closed population."
        )


def _stays(network: Network, values: ByFlow, rate: float) -> Matrix | None:
    """The discounted time in each stage, of one who enters each stage; None if infinite."""
    if (passage := network.passage(values, rate)) is None:
        return None
    sizes, completions = passage
    with np.errstate(all="ignore"):
        onward = network.matrix(values, Kind.MOVES) @ sizes
        entries = geometric_sum(onward + network.matrix(values, Kind.BECOMES) @ completions)
        if entries is None or (rate == 0 and entries.max() > _MOST_ENTRIES):
            return None
        return sizes @ entries


def _log_radius(network: Network, values: ByFlow, rate: float) -> float:
    """Of the discounted next-generation matrix."""
    if (stays := _stays(network, values, rate)) is None:
        return math.inf
    births = network.matrix(values, Kind.BIRTHS)
    born = births.any(1)
    with np.errstate(all="ignore"):
        generation = births[born] @ stays[:, born]
        if not np.isfinite(generation).all():
            return math.inf
        return float(np.log(np.abs(np.linalg.eigvals(generation)).max(initial=0)))


def _net(network: Network, values: ByFlow, sizes: ByStage, growth: complex) -> ByStage:
    """The entries that these sizes give, less those that they need to go at this rate."""
    entries, completions = network.turnover(values, sizes, growth)
    amounts = values * network.carriers(sizes, completions) * (network.sources != OUTSIDE)
    return network.inflow(amounts) - entries


def _balance(network: Network, values: ByFlow, growth: float) -> Matrix:
    return _net(network, values, np.eye(len(network)), growth).T
