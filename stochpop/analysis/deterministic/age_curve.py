"""Results that are functions of age, and the starts made from them."""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.polynomial import legendre

from stochpop.analysis.deterministic.cells import SERIES, Edges, Numbers
from stochpop.core.checks import NON_NEGATIVE
from stochpop.models.starts import Start


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AgeCurve:
    """A function of age that is never negative, and exponential past the last edge."""

    _edges: Edges
    _values: Float[np.ndarray, "cells nodes"]
    _last: float
    _decay: float

    def __call__(self, age: ArrayLike) -> Numbers:
        ages = np.asarray(age, float)
        NON_NEGATIVE.check("age", ages)
        past = np.maximum(ages - self._edges[-1], 0)
        result = np.array(self._last * np.exp(-self._decay * past))
        inside = ages < self._edges[-1]
        cell = np.searchsorted(self._edges, ages[inside], side="right") - 1
        place = 2 * (ages[inside] - self._edges[cell]) / np.diff(self._edges)[cell] - 1
        series = (self._values @ SERIES)[cell].T
        result[inside] = np.maximum(legendre.legval(place, series, tensor=False), 0)
        return float(result) if result.ndim == 0 else result

    def __repr__(self) -> str:
        return "<function of age>"


ByAgeOrClass = AgeCurve | Float[np.ndarray, " classes"]


def start_from(shape: ByAgeOrClass, scale: float, time: float) -> Start:
    """The start that has `scale` times these classes or this density."""
    if not isinstance(shape, AgeCurve):
        return Start(classes=scale * shape, time=time)
    end, count = shape._edges[-1], shape._last and scale * shape._last / shape._decay
    if end == 0:
        return Start(adults=count, time=time)
    # Ages in the open class change nothing, so an almost endless spread of them is drawn in.
    decay = max(shape._decay, 1e-3 / end)
    return Start(
        density=AgeCurve(shape._edges, scale * shape._values, count * decay, decay), time=time
    )
