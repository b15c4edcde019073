"""The coordinates in which each mortality law is searched, and where the search starts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.checks import POSITIVE, as_increasing
from stochpop.core.errors import InputError
from stochpop.core.tracing import replace
from stochpop.inference.columns import Vector
from stochpop.inference.mortality.likelihood import Likelihood
from stochpop.models.laws import LAWS, Law

_MOST_PIECES = 20

# How many factors of e a term may gain or lose over the ages seen.
_RISES = (0.5, 1.5, 4.0, 8.0, 16.0, 40.0)
_FALLS = (2.0, 8.0, 30.0, 100.0, 400.0)
_SHAPES = (0.3, 0.7, 1.0, 1.5, 2.5, 4.0, 7.0, 12.0, 25.0)


class Axis(NamedTuple):
    """A parameter as `unit` times its coordinate or, with no unit, as e to its coordinate.

    `low` and `high` end the search. A `low` of 0 is the law's own bound as well.
    """

    low: float
    high: float
    unit: float | None = None

    def value(self, coordinate: float) -> float:
        return float(np.exp(coordinate) if self.unit is None else coordinate * self.unit)

    def coordinate(self, value: float) -> float:
        exact = np.log(max(value, 1e-300)) if self.unit is None else value / self.unit
        return float(np.clip(exact, self.low, self.high))


class LawSpace:
    """All laws of one name, in units taken from the data so that theirs do not matter."""

    def __init__(self, name: str, likelihood: Likelihood, breaks: ArrayLike | None) -> None:
        if (name == "piecewise") != (breaks is not None):
            raise InputError("breaks go with the law 'piecewise'; give both or neither.")
        self.name, self.likelihood = name, likelihood
        oldest = likelihood.middles.max() or 1.0
        self.span = np.ptp(likelihood.middles) or oldest
        self.crude = likelihood.deaths.sum() / likelihood.time_lived.sum()
        # exp(slope · age) has to stay within float64.
        level, rate = Axis(-650, 650), Axis(0, 1e9, self.crude)
        slope, rise = Axis(-600, 600, 1 / oldest), Axis(0, 600, 1 / oldest)
        fall = Axis(0, 50 * oldest / self._first_step(), 1 / oldest)
        power = {"shape": Axis(-6, 5), "scale": Axis(np.log(oldest) - 200, np.log(oldest) + 200)}
        self.axes = {
            "constant": {"rate": rate},
            "gompertz": {"a": level, "b": slope},
            "makeham": {"a": level, "b": slope, "c": rate},
            "siler": {"a1": level, "b1": fall, "c": rate, "a2": level, "b2": rise},
            "weibull": power,
            "gamma_weibull": power | {"frailty": Axis(0, 1e4, 1.0)},
            "piecewise": {},
        }[name]
        if breaks is None:
            self._template = LAWS[name](**dict.fromkeys(self.axes, 1.0))
            return
        self.breaks = as_increasing("breaks", breaks, POSITIVE)
        if len(self.breaks) >= _MOST_PIECES:
            raise InputError(
                f"breaks has {len(self.breaks)} ages; give fewer than {_MOST_PIECES}, "
                "or pass deaths / exposure to sp.life_table as mx."
            )
        edges, table = np.array([0, *self.breaks, np.inf]), likelihood.table
        for first, last in itertools.pairwise(edges):
            if likelihood.cohort:
                seen = (table.ages < last) & (table.ages + table.widths > first)
            else:
                seen = (first <= likelihood.middles) & (likelihood.middles < last)
            if not seen.any():
                raise InputError(f"no age lies from {first:g} to {last:g}; remove one of breaks.")
        self.axes = {f"values[{piece}]": rate for piece in range(len(self.breaks) + 1)}
        template = {"breaks": self.breaks, "values": np.ones(len(self.axes))}
        self._template = LAWS[name](**template)

    def values(self, point: Vector) -> dict[str, float]:
        return {
            name: axis.value(x) for (name, axis), x in zip(self.axes.items(), point, strict=True)
        }

    def law(self, point: Vector) -> Law:
        values: dict[str, np.float64 | Vector] = {
            name: np.float64(v) for name, v in self.values(point).items()
        }
        if self.name == "piecewise":
            values = {"values": np.array(list(values.values()))}
        return replace(self._template, **values)

    def risk(self, point: Vector) -> Vector:
        return self.likelihood.risk(self.law(point))

    def residuals(self, point: Vector) -> Vector:
        return self.likelihood.residuals(self.risk(point))

    def starts(self) -> Iterator[Vector]:
        """A grid over the parameters that bend the law, each with the levels that suit it."""
        for values in self._guesses():
            pairs = zip(self.axes.values(), values, strict=True)
            yield np.array([axis.coordinate(value) for axis, value in pairs])

    def _guesses(self) -> Iterator[Sequence[float] | Vector]:
        ages = self.likelihood.middles
        flat, oldest = np.ones_like(ages), ages.max() or 1.0

        def slopes(changes: tuple[float, ...]) -> Vector:
            return np.minimum(np.array(changes) / self.span, 200 / (ages.min() or oldest / 1e6))

        rises = np.minimum(slopes(_RISES), 200 / oldest)
        if self.name == "constant":
            yield [self.crude]
        elif self.name == "piecewise":
            pieces = np.searchsorted(self.breaks, ages, side="right")
            yield self._levels(*(pieces == piece for piece in range(len(self.axes))))
        elif self.name == "siler":
            for fall, rise in itertools.product(slopes(_FALLS), rises):
                young, steady, old = self._levels(np.exp(-fall * ages), flat, np.exp(rise * ages))
                yield young, fall, steady, old, rise
        elif self.name in ("gompertz", "makeham"):
            for slope in (*rises, *-rises):
                level, *steady = self._levels(np.exp(slope * ages), *[flat][: len(self.axes) - 2])
                yield level, slope, *steady
        else:
            for shape in _SHAPES:
                (level,) = self._levels(shape / oldest * (ages / oldest) ** (shape - 1))
                scale = oldest * level ** (-1 / shape)
                if self.name == "weibull":
                    yield shape, scale
                    continue
                for frailty, share in itertools.product((0.1, 1.0, 5.0), (1.0, 0.7, 0.3)):
                    yield shape, scale * share, frailty

    def _levels(self, *terms: np.ndarray) -> Vector:
        """The multiples of these hazards whose sum fits best, by expectation and maximisation."""
        expected = np.array(terms) * self.likelihood.time_lived
        totals = np.maximum(expected.sum(axis=1), 1e-200)
        levels = self.likelihood.deaths.sum() / len(terms) / totals * expected.any(axis=1)
        for _ in range(30):
            ratios = self.likelihood.deaths / np.maximum(levels @ expected, 1e-200)
            levels *= expected @ ratios / totals
        return levels

    def _first_step(self) -> float:
        """The youngest age above 0 that the data resolve."""
        ages = self.likelihood.middles
        return ages[ages > 0].min() if ages.any() else 1.0
