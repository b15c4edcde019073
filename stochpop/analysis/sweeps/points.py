"""The points of a sweep, along a grid or down a list."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from stochpop.core.checks import FINITE, as_fixed, check_kind, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import show
from stochpop.core.types import Given
from stochpop.ensemble.quantities import Variables

Numbers = int | np.integer | Int[np.ndarray, " points"]  # of points, from 0

_MOST_POINTS = 10**7  # which take hours at a millisecond each
_EXAMPLE = 'names with their values, such as {"sigma": [0.1, 0.2]}'


@dataclasses.dataclass(frozen=True)
class Points:
    axes: dict[str, np.ndarray]  # the values of each name, along a side of a grid or down a list
    is_grid: bool

    @staticmethod
    def of(grid: Given, points: Given) -> "Points":
        if (grid is None) == (points is None):
            raise InputError(f"a sweep needs one of grid and points; give either {_EXAMPLE}.")
        place, given = ("points", _as_columns(points)) if grid is None else ("grid", grid)
        check_kind(place, given or None, Mapping, _EXAMPLE)
        lengths = {name: _length(each) for name, each in given.items()}
        check_point_count(lengths, grid is not None)
        axes = {name: as_fixed(str(name), each, FINITE, (1, 2)) for name, each in given.items()}
        found = Points(axes, grid is not None)
        for name, values in axes.items():
            if not found.is_grid:
                check_length(name, values.T, found.count, "point")
            elif len(np.unique(values, axis=0)) < len(values):
                raise InputError(f"{name} = {show(values)} has a value twice; remove one.")
        return found

    @property
    def sizes(self) -> dict[str, int]:
        if self.is_grid:
            return {name: len(values) for name, values in self.axes.items()}
        return {"point": len(next(iter(self.axes.values())))}

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def positions(self, name: str, points: Numbers) -> Numbers:
        """Where these points lie among the values of a name."""
        if not self.is_grid:
            return points
        return np.unravel_index(points, tuple(self.sizes.values()))[list(self.axes).index(name)]

    def at(self, points: Numbers) -> dict[str, np.ndarray]:
        return {name: values[self.positions(name, points)] for name, values in self.axes.items()}

    def describe(self, point: int) -> str:
        return ", ".join(f"{name} = {show(value)}" for name, value in self.at(point).items())

    @property
    def labels(self) -> Variables:
        """A value that is an array is known by its position, and is kept beside that."""
        labels: Variables = {} if self.is_grid else {"point": (("point",), np.arange(self.count))}
        for name, values in self.axes.items():
            axis = name if self.is_grid else "point"
            if values.ndim > 1:
                labels[f"{name}_entries"] = ((axis, f"{name}_entry"), values)
            labels[name] = ((axis,), values if values.ndim == 1 else np.arange(len(values)))
        return labels


def check_point_count(lengths: Mapping[str, int], is_grid: bool) -> None:
    """From the number of values of each name, so that none of them need be made."""
    count = math.prod(lengths.values()) if is_grid else max(lengths.values(), default=0)
    if count > _MOST_POINTS:
        sides = " by ".join(f"{length:,} of {name}" for name, length in lengths.items())
        raise InputError(
            f"the sweep has {count:,} points{f' ({sides})' * is_grid}; "
            f"give {_MOST_POINTS:,} at most."
        )


def _length(values: Given) -> int:
    """What has none, or is empty, is refused later with its name."""
    if isinstance(values, range):  # whose `len` can overflow
        return max(-((values.start - values.stop) // values.step), 1)
    try:
        return max(len(values), 1)
    except TypeError:
        return 1


def _as_columns(points: Given) -> Given:
    if hasattr(points, "columns"):  # a table, such as the draws of a fit
        return dict(points.items())
    if isinstance(points, Sequence) and points and all(isinstance(it, Mapping) for it in points):
        for number, point in enumerate(points):
            if point.keys() != points[0].keys():
                raise InputError(f"points[{number}] has other names than the first; give the same.")
        return {name: [point[name] for point in points] for name in points[0]}
    return points
