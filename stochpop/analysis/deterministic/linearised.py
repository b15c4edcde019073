"""The characteristic equations of small departures from an equilibrium."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy import special

from stochpop.analysis.deterministic.cells import Numbers, divided, integral, march, nodes_of
from stochpop.analysis.deterministic.mesh import Table, tabulate
from stochpop.analysis.deterministic.roots import Characteristic, Points, in_order, rightmost_roots
from stochpop.analysis.deterministic.vital import Sizes, Vital
from stochpop.core.errors import InputError
from stochpop.models.kernels import Gamma, Tabulated

_LONGEST_CHAIN = 100  # lags, beyond which their matrix's eigenvalues are ill conditioned
_TURN_PER_CELL = 5  # radians of a departure's phase that the nodes of one cell can follow


@dataclasses.dataclass(frozen=True)
class Feedback:
    """One size that the rates read: whom it counts, and what changes with it."""

    juveniles: bool
    adults: bool
    moves: tuple[str, ...]

    def counts(self, vital: Vital, ages: np.ndarray) -> np.ndarray:
        return 1.0 * np.where(ages < (vital.maturation or 0), self.juveniles, self.adults)


def _slopes_along(
    vital: Vital, sizes: Sizes, moves: tuple[str, ...], *where: Numbers
) -> np.ndarray:
    slopes = vital(sizes, *where, along=dict.fromkeys(moves, 1.0))
    if sizes["total"] == 0:
        slopes[: 3 if vital.classes else 2] = 0  # rates per individual act on nobody
    if not np.isfinite(slopes).all():
        raise InputError(
            f"a rate has no finite slope in {moves[0]} at total {sizes['total']:.6g}, so "
            "stability cannot be judged; make the rates smooth there."
        )
    return slopes


@dataclasses.dataclass(frozen=True, eq=False)
class AgeEquation(Characteristic):
    """A departure p(age) exp(λ t) obeys p' = source · sizes − (λ + mortality) p.

    Its births, its open class and its sizes must each agree with p, so the determinant of those
    conditions is 0. The open class is an unknown of its own, which keeps poles out of it.
    """

    table: Table
    feedbacks: tuple[Feedback, ...]
    births: float
    open_count: float
    _refined: dict[int, "AgeEquation"] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def span(self) -> float:
        edges, migration = self.table.edges, self.table.vital.rates.get("migration")
        return edges[-1] if migration else edges[1:][self.table.hazard[1][:-1] < 60][-1]

    @property
    def floor(self) -> float:
        return -30 / self.span if self.span else -math.inf

    @property
    def cheap(self) -> bool:
        return "maturation" in self.table.vital.rates

    def roots(self) -> Points:
        shortest = self._shortened()
        typical_rate = shortest.radius(0.0) + abs(self.table.open[1])
        # With no rate at all, the population stays wherever it is put.
        return rightmost_roots(shortest, typical_rate) if typical_rate else np.zeros(1, complex)

    def _shortened(self) -> "AgeEquation":
        """The same equation, with the open class begun as soon as age makes no difference."""
        table, vital = self.table, self.table.vital
        ages = nodes_of(table.edges)
        pairs = [(table.rates, table.open * [1, 1, 0])]
        for feedback in self.feedbacks:
            inside = _slopes_along(vital, table.sizes, feedback.moves, ages)
            last = _slopes_along(vital, table.sizes, feedback.moves, vital.end, 1.0)
            pairs.append((inside, last * [1, 1, 0]))
            pairs.append((feedback.counts(vital, ages)[None], np.array([feedback.adults])))
        differs = np.any([(last != inside.T).any((0, 2)) for inside, last in pairs], axis=0)
        cells = np.flatnonzero(differs).max(initial=-1) + 1
        density = march(table.edges, table.rates[1], table.rates[2], self.births)[0]
        older = integral(table.edges[cells:], density[cells:])
        table = tabulate(vital, table.sizes, table.edges[: cells + 1] if cells else np.zeros(2))
        return dataclasses.replace(self, table=table, open_count=self.open_count + float(older))

    def radius(self, line: float) -> float:
        """Integration by parts bounds each condition's feedback by a constant over |λ − line|."""
        finer = self._finer(int(self._levels(line)))
        edges, mortality = finer.table.edges, finer.table.rates[1]
        weights, open_weights, sources, open_sources, direct = map(np.abs, finer._terms)
        bound, at_edges = march(edges, mortality, sources, np.eye(len(sources))[0], line)
        change = np.abs(line + mortality) * bound + sources
        gains = integral(edges, weights[:, None] * change)
        along = np.column_stack([at_edges[:, 0], bound.reshape(len(bound), -1), at_edges[:, -1]])
        swings = np.abs(np.diff(weights.reshape(len(weights), -1), prepend=0, append=0))
        gains += swings @ np.maximum(along[:, 1:], along[:, :-1]).T
        gains += np.outer(open_weights, at_edges[:, -1] + open_sources)
        gains[0] += direct @ gains  # sizes act on births at once
        if not np.isfinite(gains).all():
            return math.inf
        return np.abs(np.linalg.eigvals(gains)).max() + max(0, -line - self.table.open[1])

    def logarithm(self, points: Points) -> Points:
        weights, open_weights, _, open_sources, direct = self._terms
        count, levels = len(weights), self._levels(points)
        counted = np.empty((len(points), count, count), complex)
        ageing = np.empty((len(points), count), complex)
        for level in np.unique(levels):
            chosen = np.flatnonzero(levels == level)
            if level and self.cheap:
                counted[chosen], ageing[chosen] = self._exact(points[chosen])
                continue
            finer = self._finer(level)
            for part in np.array_split(chosen, 1 + len(chosen) * finer.table.ages.size // 50_000):
                counted[part], ageing[part] = finer._marched(points[part])
        matrix = np.empty((len(points), count + 1, count + 1), complex)
        matrix[:, :count, :count] = np.eye(count) - counted
        matrix[:, 0, :count] -= direct
        matrix[:, :count, count] = -open_weights
        matrix[:, count, :count] = -ageing - open_sources
        matrix[:, count, count] = points + self.table.open[1]
        sign, size = np.linalg.slogdet(matrix)
        return size + 1j * np.angle(sign)

    def _marched(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """What each unknown adds to the births and to each size, and to the open class."""
        weights, _, sources, _, _ = self._terms
        cells = np.searchsorted(self.table.edges[:-1], self.span).clip(1)  # nobody lives longer
        edges, mortality = self.table.edges[: cells + 1], self.table.rates[1, :cells]
        first = np.eye(len(weights))[0]
        response, at_edges = march(edges, mortality, sources[:, :cells], first, points[:, None])
        counted = [integral(edges, weight * response) for weight in weights[:, :cells]]
        return np.stack(counted, 1), at_edges[..., -1]

    def _exact(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The same in closed form for juveniles of one mortality, away from λ = 0."""
        weights, _, sources, _, _ = self._terms
        end, mortality, rate = self.table.vital.end, self.table.rates[1, 0, 0], points[:, None]
        pushes = sources[:, 0, 0] * np.exp(mortality * self.table.ages[0, 1]) / rate
        born = np.eye(len(weights))[0] - pushes
        lived = born * -np.expm1(-(rate + mortality) * end) / (rate + mortality)
        lived += pushes * end * special.exprel(-mortality * end)
        ageing = born * np.exp(-(rate + mortality) * end) + pushes * np.exp(-mortality * end)
        return weights[:, :1, 0] * lived[:, None], ageing

    def _levels(self, points: Numbers) -> np.ndarray:
        """A departure that turns faster with age takes finer cells: 2^level of them."""
        cells = np.maximum(np.abs(points) * self.span / _TURN_PER_CELL, 1)
        return np.ceil(np.log2(cells)).astype(int)

    def _finer(self, level: int) -> "AgeEquation":
        if level not in self._refined:
            table = self.table
            pieces = np.ceil(np.diff(table.edges) * 2.0**level / (self.span or 1)).astype(int)
            edges = divided(table.edges, np.where(table.edges[:-1] < self.span, pieces, 1).clip(1))
            table = tabulate(table.vital, table.sizes, edges)
            self._refined[level] = dataclasses.replace(self, table=table)
        return self._refined[level]

    @functools.cached_property
    def _terms(self) -> tuple[np.ndarray, ...]:
        """For births and then for each size: whom it counts, and what it does."""
        table, vital = self.table, self.table.vital
        ages, (fertility, mortality, migration) = nodes_of(table.edges), table.rates
        density = march(table.edges, mortality, migration, self.births)[0]
        terms = [(fertility, table.open[0], 0 * density, 0.0, 0.0)]
        for feedback in self.feedbacks:
            slopes = _slopes_along(vital, table.sizes, feedback.moves, ages)
            last = self.open_count * _slopes_along(
                vital, table.sizes, feedback.moves, vital.end, 1.0
            )
            direct = integral(table.edges, slopes[0] * density) + last[0]
            source = slopes[2] - slopes[1] * density
            terms.append(
                (feedback.counts(vital, ages), 1.0 * feedback.adults, source, -last[1], direct)
            )
        return tuple(np.array(term) for term in zip(*terms, strict=True))


@dataclasses.dataclass(frozen=True, eq=False)
class _MemoryEquation(Characteristic):
    """det(λ − matrix − K(λ) · pull · 1ᵀ) = 0, where K is the kernel's Laplace transform."""

    matrix: Float[np.ndarray, "classes classes"]
    pull: Float[np.ndarray, " classes"]
    kernel: Gamma | Tabulated

    @property
    def span(self) -> float:
        return self.kernel.lags[-1] if isinstance(self.kernel, Tabulated) else self.kernel.mean

    @property
    def floor(self) -> float:
        # The transform of a gamma kernel ends at −shape / mean.
        return -min(20, 0.9513 * getattr(self.kernel, "shape", math.inf)) / self.span

    def radius(self, line: float) -> float:
        """By Gershgorin's discs, cut off at the line."""
        centres = np.diag(self.matrix)
        radii = np.abs(self.matrix).sum(0) - np.abs(centres)
        radii += np.abs(self.pull).sum() * abs(self.kernel._transform(np.array(line)))
        chords = np.sqrt(np.maximum(radii**2 - (line - centres) ** 2, 0))
        return np.where(centres > line, radii + centres - line, chords).max()

    def logarithm(self, points: Points) -> Points:
        weight = self.kernel._transform(points)
        with np.errstate(divide="ignore"):
            logs = np.log(points[:, None, None] - self._spectra).sum(-1).T
            scale = np.maximum(logs.real.max(0), -1e300)
            without, whole = np.exp(logs - scale)
            return scale + np.log((1 - weight) * without + weight * whole)

    @functools.cached_property
    def _spectra(self) -> np.ndarray:
        """The determinant is linear in K, so its roots at K = 0 and at K = 1 give it."""
        return np.linalg.eigvals([self.matrix, self.matrix + self.pull[:, None]])


def class_roots(vital: Vital, sizes: Sizes, classes: np.ndarray) -> Points:
    def flows(rates: np.ndarray) -> np.ndarray:
        fertility, mortality, progression = rates
        matrix = np.diag(progression[:-1], -1) - np.diag(mortality + progression)
        matrix[0] += fertility
        return matrix

    direct, pull = (
        flows(_slopes_along(vital, sizes, (name,))) @ classes for name in ("total", "memory")
    )
    matrix = flows(vital(sizes)) + direct[:, None]
    if not pull.any():
        return in_order(np.linalg.eigvals(matrix))
    kernel = vars(vital.held.model)[vital.held.description.memories[0]]
    if isinstance(kernel, Gamma) and kernel.shape.is_integer() and kernel.shape <= _LONGEST_CHAIN:
        # Such a memory is a chain of so many first-order lags: more classes, and no delay.
        count, links, speed = len(classes), int(kernel.shape), kernel.shape / kernel.mean
        chain = speed * (np.eye(count + links, k=-1) - np.eye(count + links))
        chain[:count, :count], chain[:count, -1], chain[count, :count] = matrix, pull, speed
        return in_order(np.linalg.eigvals(chain))
    equation = _MemoryEquation(matrix, pull, kernel)
    return rightmost_roots(equation, np.abs(matrix).max() + np.abs(pull).max())
