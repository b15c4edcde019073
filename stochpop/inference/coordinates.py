"""Free parameters as a point that may lie anywhere, on a scale where 0.1 is a change of 10%."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stochpop.core.errors import InputError
from stochpop.core.naming import Parameter, find_parameter, with_parameters
from stochpop.core.tracing import arrays_for, is_traced
from stochpop.models.stage import StageModel
from stochpop.models.starts import History

Point = Float[np.ndarray, " free"]
_DELAY_REACH = 3.0  # a free delay sets the sizes of arrays, so it needs bounds


class Coordinate(NamedTuple):
    name: str  # with the index, if it is one entry of an array
    owner: str
    entry: int | None
    parts: tuple[str, ...]
    guess: float
    low: float
    high: float

    @property
    def origin(self) -> float:
        """Where the guess lies."""
        if self.low == -math.inf and self.high == math.inf:
            return math.asinh(self.guess / self._unit)
        above = math.log(self.guess - self.low) if self.low > -math.inf else 0
        return above - (math.log(self.high - self.guess) if self.high < math.inf else 0)

    @property
    def _unit(self) -> float:
        return abs(self.guess) / 2 or 1.0

    def value(self, position: Any) -> Any:
        arrays = arrays_for(position)
        if self.low == -math.inf and self.high == math.inf:
            return self._unit * arrays.sinh(position)
        if self.high == math.inf:
            return self.low + arrays.exp(position)
        if self.low == -math.inf:
            return self.high - arrays.exp(-position)
        return self.low + (self.high - self.low) / (1 + arrays.exp(-position))


def lay_out(tree: Any, free: Any, bounds: Any, dt: float) -> tuple[Coordinate, ...]:
    """`tree` holds the "model", the "start" and the "observation"."""
    free = [free] if isinstance(free, str) else free
    if not isinstance(free, (list, tuple)) or not free:
        raise InputError(f"free = {free!r} is not valid; list names from sp.parameters(model).")
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds = {bounds!r} is not valid; give {{name: (low, high)}}.")
    limits = {find_parameter(tree, name).parts: (name, pair) for name, pair in bounds.items()}
    coordinates: list[Coordinate] = []
    for name in free:
        found = find_parameter(tree, name)
        if any(found.parts == each.parts for each in coordinates):
            raise InputError(f"free names {'.'.join(found.parts)} twice; remove one.")
        if is_traced(found.value) or np.asarray(found.value).dtype.kind != "f":
            raise InputError(f"{name} = {found.value!r} cannot be free; give it a plain number.")
        low, high = _range(tree, name, found, limits.pop(found.parts, (name, None))[1], dt)
        for index, guess in enumerate(np.ravel(found.value).tolist()):
            label, place = (f"{name}[{index}]", index) if np.ndim(found.value) else (name, None)
            if not low < guess < high:
                raise InputError(
                    f"{label} = {guess:g} cannot start a fit; give a value strictly between "
                    f"{low:g} and {high:g}."
                )
            coordinates.append(Coordinate(label, name, place, found.parts, guess, low, high))
    for name, _ in limits.values():
        raise InputError(f"bounds names {name!r}, which is not free; add it to free or remove it.")
    return tuple(coordinates)


def is_delay(tree: Any, parts: tuple[str, ...]) -> bool:
    return parts == ("model", "maturation") and isinstance(tree["model"], StageModel)


def placed(tree: Any, coordinates: tuple[Coordinate, ...], point: Any) -> Any:
    """The tree with its free parameters at a point."""
    values: dict[str, Any] = {}
    for each, position in zip(coordinates, point, strict=True):
        value = each.value(position)
        values[each.owner] = value if each.entry is None else [*values.get(each.owner, []), value]
    return with_parameters(tree, {k: arrays_for(point).asarray(v) for k, v in values.items()})


def _range(tree: Any, name: str, found: Parameter, given: Any, dt: float) -> tuple[float, float]:
    low, high = found.declared.allowed.low, found.declared.allowed.high
    delay = is_delay(tree, found.parts)
    if delay:
        starts = tree["start"].values() if isinstance(tree["start"], dict) else [tree["start"]]
        spans = [each.time - each.times[0] for each in starts if isinstance(each, History)]
        high = min(spans, default=math.inf)
        if given is None:
            guess = float(found.value)
            if guess >= high:
                raise InputError(
                    f"{name} = {guess:g} cannot start a fit, as the history reaches back only "
                    f"{high:g}; give a lower value, or a longer history."
                )
            return max(guess / _DELAY_REACH, dt * (dt < guess)), min(guess * _DELAY_REACH, high)
    if given is None:
        return low, high
    try:
        first, last = map(float, given)
    except (TypeError, ValueError):
        first = last = math.nan
    if not low <= first < last <= high or (delay and (first == 0 or last == math.inf)):
        raise InputError(
            f"bounds[{name!r}] = {given!r} is not valid; give (low, high) within {low:g} to "
            f"{high:g}{', both finite and above 0' * delay}."
        )
    return first, last
