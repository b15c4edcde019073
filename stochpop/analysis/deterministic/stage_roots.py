"""The rightmost characteristic roots at an equilibrium of a network of stages.

A departure within a timed stage is a series of Legendre polynomials in development (an upwind
Galerkin method), so the roots are the eigenvalues of a matrix. A change in the rate of development
is one more term in it. A bound on every root to the right of a line says how many terms are needed.
"""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float, Int

from stochpop.analysis.deterministic.matrices import geometric_sum, inverse
from stochpop.analysis.deterministic.network import (
    ByFlow,
    ByStage,
    Chosen,
    Kind,
    Matrix,
    Network,
    components,
)
from stochpop.analysis.deterministic.roots import MOST_ROOTS, Points, in_order
from stochpop.core.errors import InputError

Terms = Int[np.ndarray, " stages"]  # how many polynomials each stage has
Slopes = Float[np.ndarray, "flows stages"]  # of each flow's rate in each size

# Rows of the matrix. The first is spent on further roots; the second takes seconds, and is spent
# only on the rightmost.
_FEW_ROWS, _MOST_ROWS = 800, 2500
_NEGLIGIBLE = 36  # exp(−36) is rounding
_STEEPEST = 16  # a departure that grows by more than exp(16) along a stage loses half its digits
_ENDLESS = 1000  # the hazard of a stage whose end is so far off that it is treated as not timed


@dataclasses.dataclass(frozen=True, eq=False)
class Linearisation:
    network: Network
    values: ByFlow
    slopes: Slopes
    sizes: ByStage

    def spread(self) -> dict[str, np.ndarray]:
        """The equilibrium, as a start holds it. An empty stage's rates need not be valid."""
        there = self.sizes > 0
        network, kept = self.network.within(there)
        found = network.spread(self.values[kept], self.sizes[there], 0.0) if there.any() else {}
        return {name: found.get(name, np.zeros(())) for name in self.network.names}

    def roots(self) -> Points:
        network, values = self.network, self.values
        network.check(values, f"at the equilibrium of total {self.sizes.sum():.6g}")
        exits, alone = network.exits(values), np.ones(len(network), bool)
        alone[np.concatenate([np.zeros(0, int), *network.blocks])] = False
        endless = alone & (exits > _ENDLESS * network.speeds(values)) & (network.speeds(values) > 0)
        floor = (-(1 - _NEGLIGIBLE / _ENDLESS) * exits[endless]).max(initial=-math.inf)
        develops = network.are(Kind.DEVELOPMENT)
        values = np.where(develops & endless[network.sources], 0, values)

        completions = network.turnover(values, self.sizes)[1]
        carriers = network.carriers(self.sizes, np.where(self.sizes > 0, completions, 0))
        idle = develops & (alone & (network.speeds(values) == 0))[network.sources]
        # Rates per individual act on nobody in an empty stage.
        slopes = np.where(((carriers == 0) | idle)[:, None], 0, self.slopes)
        for label in network.labels[~np.isfinite(slopes).all(1)]:
            raise InputError(
                f"{label} has no finite slope at total {self.sizes.sum():.6g}, so stability "
                "cannot be judged; make the rates smooth there."
            )
        inflow = network.inflow(values * carriers)
        gains = network.inflow(slopes.T * carriers).T
        gains += network.matrix(values, Kind.BIRTHS, Kind.MOVES)

        # Where one part does not act back on another, each has roots of its own.
        links = network.matrix(np.ones(len(values)), Kind.LINK)
        own = network.out_of(
            np.abs(slopes).T, Kind.MORTALITY, Kind.DEVELOPMENT, Kind.MOVES, Kind.LINK
        )
        coupling = np.abs(gains) + network.graph(values) + links + links.T + own.T
        found = []
        for part in components(coupling):
            inner, kept = network.within(part)
            equation = _Equation(
                inner,
                values[kept],
                slopes[np.ix_(kept, part)],
                self.sizes[part],
                inflow[part],
                gains[np.ix_(part, part)],
            )
            roots, line = equation.rightmost()
            found.append(roots)
            floor = max(floor, line)
        roots = np.concatenate(found)
        return in_order(roots[roots.real >= floor])


@dataclasses.dataclass(frozen=True, eq=False)
class _Equation:
    network: Network
    values: ByFlow
    slopes: Slopes
    sizes: ByStage
    inflow: ByStage
    gains: Matrix  # the slopes of the inflows in the sizes, at unchanged completions

    def rightmost(self) -> tuple[Points, float]:
        """Roots, and a line to the right of which there are no others."""
        if not self.spread.any():
            return _Series(self, np.ones(len(self.sizes), int)).eigenvalues(), -math.inf
        if len(self.sizes) == 1 and not (
            self.gains.any() or self.slopes.any() or self.shares.any()
        ):
            return np.zeros(0, complex), -math.inf  # a departure is simply carried out of the stage
        series = _Series(self, self._terms(0.0, 0.0, spare=2 + 40 // len(self.sizes)))
        found = series.resolved()
        # A multiple root may move this much with more terms.
        lines = [root.real - 1e-4 * abs(root) for root in in_order(found)]
        # The further left the line, the more roots it proves; 0 alone still settles stability.
        for place, line in [*reversed(list(enumerate(lines))), (0, 0.0)]:
            reach = series.reach(line)
            needed = self._terms(line, reach)
            if needed.sum() <= max(_FEW_ROWS if place else _MOST_ROWS, series.terms.sum()):
                break
        series.refuse_beyond(needed)
        if (needed > series.terms).any():
            found = _Series(self, needed).eigenvalues()
            found = found[(np.abs(found.imag) <= reach) & (found.real <= line + reach)]
        return found[found.real >= line], line

    @functools.cached_property
    def speeds(self) -> ByStage:
        return self.network.speeds(self.values)

    @functools.cached_property
    def shares(self) -> Matrix:
        return self.network.matrix(self.values, Kind.BECOMES)

    @functools.cached_property
    def _blocks(self) -> list[np.ndarray]:
        return [block for block in self.network.blocks if self.speeds[block].any()]

    @functools.cached_property
    def spread(self) -> Chosen:
        """The stages whose members differ in development."""
        spread = self.speeds > 0
        for block in self._blocks:
            spread[block] = True
        return spread

    def _terms(self, line: float, reach: float, spare: int = 0) -> np.ndarray:
        """Enough for the equilibrium, and for all roots within `reach` of the line's real point."""
        if not math.isfinite(reach):
            return np.full(len(self.sizes), 10 * _MOST_ROWS)
        corners = 0.0, line, complex(line, reach), complex(line + reach, reach)
        return np.max([self.terms_at(each) for each in corners], axis=0) + spare * self.spread

    def terms_at(self, root: complex) -> np.ndarray:
        network, speeds = self.network, np.where(self.speeds > 0, self.speeds, 1)
        terms = _terms_for((network.exits(self.values) + root) / speeds)
        for block in self._blocks:
            linked = network.linked(block, self.values, complex(root))
            # Past the rate at which stalled members leave, there is no characteristic equation.
            waiting = network.linked(block, self.values, root.real).waiting
            usable = np.isfinite(linked.generator).all() and waiting.min() >= -1e-9 * waiting.max()
            hazards = -np.linalg.eigvals(linked.generator) if usable else np.array([-np.inf])
            terms[block] = _terms_for(hazards).max()
        return np.where(self.spread, terms, 1)


def _terms_for(hazards: np.ndarray) -> np.ndarray:
    """The series gives a Padé approximant of exp(−hazard); with so many terms, to about 1e-9."""
    size, real = np.abs(hazards), hazards.real
    with np.errstate(all="ignore"):
        terms = 0.65 * size + 7
        terms = np.where(real > _NEGLIGIBLE, np.fmin(terms, 4 * size / np.sqrt(real) + 7), terms)
    return np.ceil(np.where(real > -_STEEPEST, terms, np.inf).clip(1, 10 * _MOST_ROWS)).astype(int)


class _Series:
    """The equation with so many terms for each stage. The first term of each is its size."""

    def __init__(self, equation: _Equation, terms: Terms) -> None:
        self.equation, self.terms = equation, terms
        self.refuse_beyond(terms)
        network, values, slopes = equation.network, equation.values, equation.slopes
        self.stage = stage = np.repeat(np.arange(len(terms)), terms)
        degree = np.concatenate([np.arange(count) for count in terms])
        member, end = stage[:, None] == np.arange(len(terms)), np.sqrt(2 * degree + 1.0)
        self.entering, self.counting = (
            member * (end * (-1) ** degree)[:, None],
            member.T & (degree == 0),
        )
        self.completing = member.T * end * equation.speeds[:, None]
        gaps = degree[:, None] - degree
        transport = np.outer(end, end) * np.where((gaps > 0) & (gaps % 2 == 1), 1, -1)
        transport *= stage[:, None] == stage
        self.moving = network.matrix(values, Kind.LINK) - np.diag(network.exits(values))
        self.within = equation.speeds[stage, None] * transport
        self.within += self.moving[np.ix_(stage, stage)] * (gaps == 0)

        self.spread = spread = equation.spread[stage]
        self.shape = shape = equation.sizes[stage]
        if shape[spread].any():
            entering = (self.entering @ equation.inflow)[spread]
            shape[spread] = -inverse(self.within[np.ix_(spread, spread)]) @ entering

        # What a change in each size does to those who are already in the stages.
        self.hastening = network.out_of(slopes.T, Kind.DEVELOPMENT).T
        self.forcing = -network.exits(slopes.T).T[stage] * shape[:, None]
        for flow in np.flatnonzero(network.are(Kind.LINK)):
            moved = np.outer(shape[stage == network.sources[flow]], slopes[flow])
            self.forcing[stage == network.targets[flow]] += moved
        self.transported, self.at_end = transport @ shape, (member.T * end) @ shape

    def eigenvalues(self) -> Points:
        equation, hastening = self.equation, self.hastening
        completions = self.completing + self.at_end[:, None] * hastening @ self.counting
        entries = equation.gains @ self.counting + equation.shares @ completions
        forcing = self.forcing + self.transported[:, None] * hastening[self.stage]
        matrix = self.within + self.entering @ entries + forcing @ self.counting
        roots = np.linalg.eigvals(matrix).astype(complex)
        # A root whose real part is 0 but for rounding must not pass for stable.
        rounding = 1e-10 * np.abs(roots) + 1e-14 * np.abs(self.within).max()
        return np.where(np.abs(roots.real) < rounding, 1j * roots.imag, roots)

    def resolved(self) -> Points:
        """The rightmost eigenvalues that are roots, and not artefacts of the series."""
        roots, kept = self.eigenvalues(), []
        roots = roots[roots.imag >= 0]
        for root in roots[np.argsort(-roots.real)]:
            if (self.equation.terms_at(root) <= self.terms).all():
                kept.append(root)
            if len(kept) == MOST_ROOTS:
                break
        return np.array(kept, complex)

    def reach(self, line: float) -> float:
        """No root to the right of the line is further from it, or from the real axis.

        At such a root, each stage's completions are bounded by their value at the line with all
        feedbacks made positive. The sizes' own equations then cannot hold if |λ| is too large.
        """
        equation = self.equation
        if (completions := self._most_completions(line)) is None:
            return math.inf
        direct = equation.gains + self.moving + self.counting @ self.forcing
        others = np.abs(direct - np.diag(np.diag(direct)))
        others += (equation.shares + np.eye(len(direct))) @ completions
        margins = line - np.diag(direct)

        def excludes(reach: float) -> bool:
            distances = np.minimum(np.hypot(margins.clip(0), reach), (margins + reach).clip(1e-300))
            return geometric_sum(others / distances[:, None]) is not None

        reach = 1.01 * (others.sum(1) - margins.clip(None, 0)).max()
        while reach > 0.1 * equation.speeds[equation.speeds > 0].min() and excludes(reach / 1.2):
            reach /= 1.2
        return reach

    def refuse_beyond(self, terms: Terms) -> None:
        if terms.sum() > _MOST_ROWS:
            name = self.equation.network.names[terms.argmax()]
            raise InputError(
                f"{name} lasts so long beside the other rates, or so few die in a loop through it, "
                "that there are too many roots to count; judge stability with sp.simulate from "
                ".start(1.01)."
            )

    def _most_completions(self, line: float) -> Matrix | None:
        """For a unit change in each size."""
        equation, spread, stage = self.equation, self.spread, self.stage
        network, slopes = equation.network, np.abs(equation.slopes)
        # The discounted chance of completing each stage, as a series in development.
        chances = np.zeros(self.completing.shape)
        shifted = line * np.eye(spread.sum()) - self.within[np.ix_(spread, spread)]
        chances[:, spread] = self.completing[:, spread] @ inverse(shifted)
        survival = np.abs(chances @ self.entering)
        # The completions that are at stake among the members of each stage.
        at_stake = np.abs((chances * self.shape) @ (stage[:, None] == np.arange(len(survival))))
        speeds = np.where(equation.speeds > 0, equation.speeds, np.inf)
        hastening = np.abs(self.hastening) / speeds[:, None]
        exposed = network.exits(slopes.T).T + np.abs(np.diag(self.moving))[:, None] * hastening
        sources = at_stake @ exposed + survival @ np.abs(equation.gains)
        sources += survival @ (equation.inflow[:, None] * hastening)
        sources += np.abs(self.at_end[:, None] * self.hastening)
        for flow in np.flatnonzero(network.are(Kind.LINK)):
            source, target = network.sources[flow], network.targets[flow]
            moved = np.abs(chances[:, stage == target] @ self.shape[stage == source])
            sources += np.outer(moved, slopes[flow] + equation.values[flow] * hastening[target])
        loops = geometric_sum(survival @ equation.shares)
        return None if loops is None or not np.isfinite(sources).all() else loops @ sources
