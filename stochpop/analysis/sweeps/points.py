"""The points of a sweep, along a grid or down a list."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochpop.core.checks import FINITE, as_fixed, check_kind, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import show
from stochpop.ensemble.quantities import Variables

_MOST_POINTS = 10**7
_EXAMPLE = 'names with their values, such as {"sigma": [0.1, 0.2]}'


@dataclasses.dataclass(frozen=True)
class Points:
    axes: dict[str, np.ndarray]  # the values of each name, along a side of a grid or down a list
    is_grid: bool

    @staticmethod
    def of(grid: Any, points: Any) -> "Points":
        if (grid is None) == (points is None):
            raise InputError(f"a sweep needs one of grid and points; give either {_EXAMPLE}.")
        place, given = ("points", _as_columns(points)) if grid is None else ("grid", grid)
        check_kind(place, given or None, Mapping, _EXAMPLE)
        axes = {name: as_fixed(str(name), each, FINITE, (1, 2)) for name, each in given.items()}
        found = Points(axes, grid is not None)
        for name, values in axes.items():
            if not found.is_grid:
                check_length(name, values.T, found.count, "point")
            elif len(np.unique(values, axis=0)) < len(values):
                raise InputError(f"{name} = {show(values)} has a value twice; remove one.")
        if found.count > _MOST_POINTS:
            raise InputError(
                f"the sweep has {found.count:,} points; give {_MOST_POINTS:,} at most."
            )
        return found

    @property
    def sizes(self) -> dict[str, int]:
        if self.is_grid:
            return {name: len(values) for name, values in self.axes.items()}
        return {"point": len(next(iter(self.axes.values())))}

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def positions(self, name: str, points: Any) -> Any:
        """Where these points lie among the values of a name."""
        if not self.is_grid:
            return points
        return np.unravel_index(points, tuple(self.sizes.values()))[list(self.axes).index(name)]

    def at(self, points: Any) -> dict[str, Any]:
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


def _as_columns(points: Any) -> Any:
    if hasattr(points, "columns"):  # a table, such as the draws of a fit
        return dict(points.items())
    if isinstance(points, Sequence) and points and all(isinstance(it, Mapping) for it in points):
        for number, point in enumerate(points):
            if point.keys() != points[0].keys():
                raise InputError(f"points[{number}] has other names than the first; give the same.")
        return {name: [point[name] for point in points] for name in points[0]}
    return points
