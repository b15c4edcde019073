"""The best law in a space of laws, and how far each parameter can move from it.

The deviance is a sum of squares, so SciPy's bounded least squares minimises it. Laws are
evaluated in NumPy: tables are small, and a fit takes less time than compiling would.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from stochpop.core.types import Numbers
from stochpop.inference.columns import Vector
from stochpop.inference.mortality.space import LawSpace

# A change of deviance that no inference would notice.
NEGLIGIBLE = 1e-4
_STARTS = 5  # the best guesses, from each of which a descent begins


class Solution(NamedTuple):
    deviance: float
    point: Vector
    settled: bool


class Search:
    """`best` is the best law met so far, by any descent."""

    def __init__(self, space: LawSpace) -> None:
        self.space = space
        self.low, self.high = np.array([axis[:2] for axis in space.axes.values()], float).T
        self._starts = sorted(space.starts(), key=self._deviance)
        self.best = Solution(np.inf, self._starts[0], False)
        for start in self._starts[:_STARTS]:
            self._descend(start, [], rough=True)
        self.polish()

    def polish(self) -> None:
        """Converge fully, and exactly onto each bound that fits as well as any value near it."""
        best, held = self._descend(self.best.point, []), []
        for index in np.flatnonzero(self.low == 0).tolist():
            trial = best.point.copy()
            trial[index] = 0
            if self._deviance(trial) < best.deviance + NEGLIGIBLE:
                held.append(index)
                best = self._descend(trial, held)
        self.best = best

    def on_bound(self) -> np.ndarray:
        return (self.low == 0) & (self.best.point == 0)

    def covariance(self) -> np.ndarray:
        """Of the coordinates, from Fisher's information. Huge along what the data cannot see."""
        point, free = self.best.point, ~self.on_bound()
        steps = 1e-6 * np.eye(len(point))[free]
        slopes = [
            np.log(self.space.risk(point + step) / self.space.risk(np.fmax(point - step, self.low)))
            / np.sum(point + step - np.fmax(point - step, self.low))
            for step in steps
        ]
        weighted = slopes * np.sqrt(self.space.likelihood.information(self.space.risk(point)))
        sizes = np.maximum(np.linalg.norm(weighted, axis=1), 1e-50)
        # QR first, so that a long table does not make a large square matrix.
        _, values, vectors = np.linalg.svd(np.linalg.qr((weighted / sizes[:, None]).T, mode="r"))
        factor = vectors / sizes / np.maximum(values, 1e-12)[:, None]
        covariance = np.zeros((len(point), len(point)))
        covariance[np.ix_(free, free)] = factor.T @ factor
        return covariance

    def limit(self, centre: Solution, leaning: Vector, index: int, side: int, rise: float) -> float:
        """Where the profile deviance has risen by `rise` on one side; infinite if nowhere.

        `leaning` is the covariance of all coordinates with this one.
        """
        end, inner = (self.low if side < 0 else self.high)[index], centre.point[index]
        error = np.sqrt(leaning[index])
        tangent = leaning / leaning[index] if 0 < error < 10 else np.zeros(len(leaning))
        inside = [centre.point]
        excesses = {inner: -np.sqrt(rise)}

        def descend(coordinate: float, guesses: Numbers) -> float:
            guesses = np.clip(guesses, self.low, self.high)
            guesses[:, index] = coordinate
            found = self._descend(min(guesses, key=self._deviance), [index], rough=True)
            gained = max(found.deviance - centre.deviance, 0)
            if gained < rise and coordinate != inside[-1][index]:
                inside.append(found.point)
            return np.sqrt(gained) - np.sqrt(rise)

        def excess(coordinate: float) -> float:
            if coordinate not in excesses:
                near, slope = inside[-1], tangent
                if len(inside) > 1:
                    slope = (near - inside[-2]) / (near - inside[-2])[index]
                ahead = near + slope * (coordinate - near[index])
                excesses[coordinate] = descend(coordinate, [near, ahead])
            return excesses[coordinate]

        step = min(1.1 * np.sqrt(rise) * error, max(1, abs(inner)) / 2) or 1e-3
        for _ in range(100):
            if inner == end:
                break
            outer = float(np.clip(inner + side * step, self.low[index], self.high[index]))
            if excess(outer) < 0:
                inner, step = outer, 2.5 * step
                continue
            found = optimize.brentq(excess, inner, outer, xtol=1e-4 * abs(outer - inner))
            # A lost ridge looks like a limit. Try again just past it, from near and from afar.
            beyond = found + side * min(0.01 * abs(found - centre.point[index]), abs(end - found))
            again = (descend(beyond, guesses) for guesses in ([inside[-1]], self._starts))
            if beyond == found or (lower := next((e for e in again if e < 0), None)) is None:
                if self._is_hemmed_in(inside[-1], index, rise):
                    break
                return found
            inner, step, excesses = beyond, step / 2, {beyond: lower}
        return 0.0 if end == 0 else side * np.inf

    def _is_hemmed_in(self, point: Vector, index: int, rise: float) -> bool:
        """Whether another coordinate presses on an end of the search that is no real bound."""
        for other in np.flatnonzero((point > 0.99 * self.high) | (point < 0.99 * self.low)):
            if other != index:
                back = point.copy()
                back[other] *= 0.9
                eased = self._descend(back, [index, int(other)], rough=True)
                if eased.deviance > self._deviance(point) + 0.01 * rise:
                    return True
        return False

    def _deviance(self, point: Vector) -> float:
        return float(np.sum(self.space.residuals(point) ** 2))

    def _descend(self, start: Vector, held: list[int], rough: bool = False) -> Solution:
        point, free, settled = start.copy(), np.delete(np.arange(len(start)), held), True

        def residuals(coordinates: Vector) -> Vector:
            point[free] = coordinates
            return self.space.residuals(point)

        if free.size:
            with np.errstate(all="ignore"):  # in SciPy's steps along flat directions
                result = optimize.least_squares(
                    residuals,
                    start[free],
                    jac="2-point" if rough else "3-point",
                    bounds=(self.low[free], self.high[free]),
                    x_scale="jac",
                    ftol=1e-7 if rough else 1e-13,
                    xtol=1e-12,
                    gtol=1e-9,
                    max_nfev=60 if rough else 1000,
                )
            point[free], settled = result.x, result.success
        solution = Solution(self._deviance(point), point, settled)
        if solution.deviance < self.best.deviance:
            self.best = solution
        return solution
