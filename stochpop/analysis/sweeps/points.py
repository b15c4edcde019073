"""The points of a sweep: their values, and the dataset that their results fill."""

import dataclasses
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochpop.analysis.estimate import Estimate, variables_of
from stochpop.core.checks import FINITE, as_fixed, check_kind, check_length
from stochpop.core.errors import InputError
from stochpop.core.parameters import show
from stochpop.ensemble.parallel.tallies import Rows, Tally
from stochpop.ensemble.quantities import Variables

if TYPE_CHECKING:
    import xarray as xr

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

    def dataset(self, tally: Tally, order: np.ndarray) -> "xr.Dataset":
        """From the rows of the points, which were run in this order."""
        import xarray as xr

        sizes, back = self.sizes, np.argsort(order)
        variables: Variables = {}
        for key, rows in tally.items():
            (name, *axes), pieces = json.loads(key), rows.pieces
            if sum(map(len, pieces)) < self.count or len({it.shape[1:] for it in pieces}) > 1:
                raise InputError(_unlike(name))
            values = rows.value[back]
            if axes != [name]:
                variables[name] = (
                    (*sizes, *axes),
                    values.reshape(*sizes.values(), *values.shape[1:]),
                )
            elif (values == values[0]).all():
                variables[name] = ((name,), values[0])
            else:
                raise InputError(_unlike(name))
        labels: Variables = {} if self.is_grid else {"point": (("point",), np.arange(self.count))}
        for name, values in self.axes.items():
            axis = name if self.is_grid else "point"
            if values.ndim > 1:
                labels[f"{name}_entries"] = ((axis, f"{name}_entry"), values)
            labels[name] = ((axis,), values if values.ndim == 1 else np.arange(len(values)))
        for name in labels.keys() & variables.keys():
            raise InputError(
                f"{name} names both a swept value and a result; "
                f"sweep it under a longer name, such as 'start.{name}' or 'model.{name}'."
            )
        return xr.Dataset(variables, labels, {"swept": " ".join(self.axes)})


def as_variables(result: Any, name: str) -> Variables:
    """What a sweep keeps of one point's result. `name` is for one that has none of its own."""
    if hasattr(result, "_variables"):
        return result._variables()
    if isinstance(result, Estimate):
        return variables_of({name: result})
    if hasattr(result, "data_vars"):
        return {str(key): (each.dims, each.values) for key, each in result.variables.items()}
    if dataclasses.is_dataclass(result):
        public = {key: each for key, each in vars(result).items() if not key.startswith("_")}
        kinds = (numbers.Real, np.bool_, Estimate)
        result = {key: each for key, each in public.items() if isinstance(each, kinds)}
    if isinstance(result, Mapping) and result:
        parts = (as_variables(each, str(key)) for key, each in result.items())
        return {key: variable for part in parts for key, variable in part.items()}
    values = np.asarray(float(result) if isinstance(result, float) else result)
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"the function of the sweep returned a {type(result).__name__}; make it return "
            "numbers, estimates, a dictionary of them or an xarray dataset."
        )
    return {name: (tuple(f"{name}_{axis}" for axis in range(values.ndim)), values)}


def as_rows(results: Sequence[Variables]) -> Tally:
    """Of some points. Each is named by the JSON of its name and its dimensions."""
    tally = {}
    for name, (axes, _) in results[0].items():
        try:
            tally[json.dumps([name, *axes])] = Rows((np.array([it[name][1] for it in results]),))
        except (KeyError, ValueError):
            raise InputError(_unlike(name)) from None
    return tally


def _as_columns(points: Any) -> Any:
    if hasattr(points, "columns"):  # a table, such as the draws of a fit
        return dict(points.items())
    if isinstance(points, Sequence) and points and all(isinstance(it, Mapping) for it in points):
        for number, point in enumerate(points):
            if point.keys() != points[0].keys():
                raise InputError(f"points[{number}] has other names than the first; give the same.")
        return {name: [point[name] for point in points] for name in points[0]}
    return points


def _unlike(name: str) -> str:
    return f"{name} is not alike at all points of the sweep; return the same shapes and labels."
