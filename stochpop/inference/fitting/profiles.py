"""Profile likelihoods, and which parameters need them.

Parameters that trade off lie on a ridge. If the ridge bends, a quadratic sees its tangent leave
it, and gives tight intervals where there should be none. A profile follows the bend.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from stochpop.core.printing import plain
from stochpop.inference.coordinates import Coordinate, Point
from stochpop.inference.fitting.optimum import Optimum, best_with_one_held
from stochpop.inference.objective import Objective

NORMAL_95 = 1.959964
FALL_95 = NORMAL_95**2 / 2  # of the log-likelihood, at the ends of an interval
_REACH = np.log(10)  # how far past both the estimate and the guess a profile is followed
_LONGEST_STEP = 0.7
_MOST_POINTS = 24
_HIGH = 1.0  # a fall that is well inside the interval
# A rate's log-likelihood is often a parabola in the rate and not in its logarithm, which moves
# the ends of an interval by a tenth of its reach at this standard error.
_WIDE = 0.12
_INFLATED = 3.0  # by the other parameters: the mark of a ridge


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The highest log-likelihood at each of some `values` of one parameter.

    Attributes:
        falls: How far below the maximum it is at each value. The 95% `interval` ends at 1.92.
        error: The Monte Carlo standard error of a fall.
    """

    _coordinate: Coordinate
    _points: Float[np.ndarray, "values free"]
    _index: int
    _peak: int
    falls: Float[np.ndarray, " values"]
    error: float

    @property
    def name(self) -> str:
        """That of the parameter that is held."""
        return self._coordinate.name

    @property
    def values(self) -> Float[np.ndarray, " values"]:
        """The values at which it is held, in increasing order."""
        return self._coordinate.value(self._points[:, self._index])

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval. It ends where the range does if the profile never falls enough."""
        low, high = self._coordinate.value(self._position(np.array([-NORMAL_95, NORMAL_95])))
        below, above = self._open
        return (
            float(self._coordinate.low if below else low),
            float(self._coordinate.high if above else high),
        )

    @property
    def _roots(self) -> np.ndarray:
        """Signed roots of twice the fall. They are standard normal, and straight for a parabola."""
        roots = np.sqrt(2 * self.falls.clip(0, 1e3))
        left, right = roots[: self._peak + 1][::-1], roots[self._peak + 1 :]
        return np.append(-np.maximum.accumulate(left)[::-1], np.maximum.accumulate(right))

    @property
    def _open(self) -> tuple[bool, bool]:
        return bool(self._roots[0] > -NORMAL_95), bool(self._roots[-1] < NORMAL_95)

    def _position(self, scores: np.ndarray) -> np.ndarray:
        """Straight on past an end that closes the interval, and level past one that does not."""
        roots, positions = self._roots, self._points[:, self._index]
        found = np.interp(scores, roots, positions)
        for end, is_open in zip((0, -1), self._open, strict=True):
            if not is_open:
                ratio = scores / roots[end]
                span = positions[end] - positions[self._peak]
                found = np.where(ratio > 1, positions[self._peak] + ratio * span, found)
        return found

    def __repr__(self) -> str:
        low, high = map(plain, self.interval)
        return f"Profile of {self.name} at {len(self.falls)} values (95%: {low} to {high})"


def profile_doubtful(
    objective: Objective, optimum: Optimum, asked: Iterable[int], tick: Callable[[], Any]
) -> dict[int, Profile]:
    """Those asked for, those whose quadratic cannot be trusted, and those that they drag along."""
    errors = np.sqrt(np.diag(optimum.covariance))
    inflation = errors * np.sqrt(np.diag(np.linalg.inv(optimum.covariance)))
    doubtful = (errors > _WIDE) | (inflation > _INFLATED)
    waiting, profiles = {*asked, *np.flatnonzero(doubtful & np.isfinite(optimum.value))}, {}
    while waiting:
        index = int(min(waiting))
        profiles[index] = found = trace_profile(objective, optimum, index, tick)
        inside = found._points[found.falls < FALL_95]
        dragged = (np.abs(inside - optimum.point) > 4 * errors).any(0)
        waiting = {*waiting, *np.flatnonzero(dragged)} - set(profiles)
    # A high point on any profile is a floor for all, which shows up a walk that lost the ridge.
    leads = high_points(profiles.values())
    for index, found in profiles.items():
        low, high = found.interval
        if not all(low <= found._coordinate.value(point[index]) <= high for point, _ in leads):
            profiles[index] = trace_profile(objective, optimum, index, tick, leads=leads)
    return profiles


def trace_profile(
    objective: Objective,
    optimum: Optimum,
    index: int,
    tick: Callable[[], Any],
    stride: float = 1.1,
    depth: float = FALL_95,
    leads: Sequence[tuple[Point, float]] = (),
) -> Profile:
    """Walk to either side in steps of about `stride` standard errors until it falls by `depth`.

    `leads` are points whose falls are known. The walk sets out from the farthest of them.
    """
    peak, noise = optimum.value, 0.0
    if not objective.exact:
        central = objective.values([optimum.point] * 2 * optimum.repeats)
        peak, noise = central.mean(), central.std(ddof=1)
    error = np.sqrt(optimum.covariance[index, index])
    sides = []
    for sign in (-1, 1):
        limit = max(sign * optimum.point[index], sign * objective.origin[index]) + _REACH
        points, falls = [optimum.point], [0.0]
        step = min(stride * error, _LONGEST_STEP / 2)
        for point, fall in sorted(leads, key=lambda lead: sign * lead[0][index]):
            if sign * (point - points[-1])[index] > step / 2:
                points.append(point)
                falls.append(fall)
        for _ in range(_MOST_POINTS):
            if falls[-1] > depth or sign * points[-1][index] >= limit:
                break
            heading = optimum.covariance[index] if len(points) == 1 else points[-1] - points[-2]
            guess = points[-1] + sign * step * heading / heading[index]
            point, value = best_with_one_held(objective, optimum, guess, index)
            tick()
            rise = np.sqrt(2 * max(peak - value, 0)) - np.sqrt(2 * max(falls[-1], 0))
            # A sudden fall may only mean that the step lost the ridge.
            if peak - value > depth and rise > 2 * stride and step > min(error, 1) / 8:
                step /= 2
                continue
            points.append(point)
            falls.append(min(peak - value, 1e3))
            step = min(step * (1.6 if rise < stride / 2 else 1), _LONGEST_STEP)
        sides.append((points, falls))
    (left, left_falls), (right, right_falls) = sides
    return Profile(
        objective.task.coordinates[index],
        np.array(left[::-1] + right[1:]),
        index,
        len(left) - 1,
        np.array(left_falls[::-1] + right_falls[1:]),
        noise * np.sqrt(1.5 / optimum.repeats),
    )


def high_points(profiles: Iterable[Profile]) -> list[tuple[Point, float]]:
    """The points that lie well inside their intervals, with their falls."""
    pairs = (pair for each in profiles for pair in zip(each._points, each.falls, strict=True))
    return [(point, fall) for point, fall in pairs if fall < _HIGH]


def higher_point(profiles: Iterable[Profile]) -> Point | None:
    """A point that a profile found to be clearly above the estimate."""
    best = min(profiles, key=lambda each: each.falls.min(), default=None)
    if best is None or best.falls.min() > -(0.5 + 3 * best.error):
        return None
    return best._points[best.falls.argmin()]


def unidentified(profiles: dict[int, Profile], optimum: Optimum) -> list[tuple[str, ...]]:
    """Groups of parameters that the data do not bound, each of those that move together."""
    alone = 1 / np.sqrt(np.diag(np.linalg.inv(optimum.covariance)))
    groups: list[set[int]] = []
    for index, profile in profiles.items():
        if not (all(profile._open) or np.isinf(profile.interval).any()):
            continue
        inside = profile._points[profile.falls < FALL_95]
        moved = np.ptp(inside, axis=0) > 6 * alone
        group = {index} | {at for at in profiles if moved[at] and any(profiles[at]._open)}
        group = group.union(*(each for each in groups if each & group))
        groups = [*(each for each in groups if not each & group), group]
    return [tuple(profiles[at].name for at in sorted(group)) for group in groups]
