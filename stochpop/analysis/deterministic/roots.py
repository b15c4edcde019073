"""The rightmost roots of a characteristic equation.

A bound confines every root to the right of a line to one box. The argument principle counts the
roots in it, and the box is cut up until Newton's method has found as many as were counted.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from stochpop.core.errors import InputError

Points = Complex[np.ndarray, " points"]
Logarithm = Callable[[Points], Points]

MOST_ROOTS = 6
_FEW_TURNS, _MOST_TURNS = 60, 5000  # radius × span: the work grows with its square
# This, and the other uneven factors here, keep the sides of boxes off roots at round numbers.
_OFF_CENTRE = 0.4871


class Characteristic(abc.ABC):
    """A function that is analytic to the right of `floor`, and real on the real axis."""

    @property
    @abc.abstractmethod
    def span(self) -> float:
        """The longest lag that matters."""

    @property
    @abc.abstractmethod
    def floor(self) -> float: ...

    @property
    def cheap(self) -> bool:
        """Whether a value costs the same however far it is from 0."""
        return True

    @abc.abstractmethod
    def radius(self, line: float) -> float:
        """Every root whose real part is `line` or more lies this close to `line`."""

    @abc.abstractmethod
    def logarithm(self, points: Points) -> Points:
        """Any branch of the function's logarithm, which cannot overflow as the function can."""


class _Box(NamedTuple):
    low: complex
    high: complex

    def holds(self, points: Points) -> np.ndarray:
        below, above = points - self.low, self.high - points
        return (below.real > 0) & (below.imag > 0) & (above.real > 0) & (above.imag > 0)

    def halves(self) -> list["_Box"]:
        size = self.high - self.low
        cut = size.real if size.real > size.imag else 1j * size.imag
        return [
            _Box(self.low, self.high - (1 - _OFF_CENTRE) * cut),
            _Box(self.low + _OFF_CENTRE * cut, self.high),
        ]


def in_order(roots: Points) -> Points:
    """The rightmost first, and of each conjugate pair only the one above the real axis."""
    roots = np.asarray(roots, complex)
    roots = np.where(np.abs(roots.imag) < 1e-9 * np.abs(roots), roots.real, roots)
    roots = roots[roots.imag >= 0]
    return roots[np.argsort(-roots.real, kind="stable")][:MOST_ROOTS]


def rightmost_roots(equation: Characteristic, typical_rate: float) -> Points:
    """The search takes its scale from `typical_rate`. There may be no root."""
    span, logarithm = equation.span, equation.logarithm
    least_step = 0.0513 * min(typical_rate, 1 / span if span else math.inf)
    line = max(-least_step, equation.floor / 2)
    radius = equation.radius(line)
    # The box is smaller further right, so begin there and move left until it holds roots.
    while radius * span > _FEW_TURNS:
        nearer = max(2 * line, 1.0137 / span)
        if not (smaller := equation.radius(nearer)) < 0.95 * radius or smaller < nearer:
            break
        line, radius = nearer, smaller
    # A large box is dear, so take it as far left at once as costs little more.
    while radius * span > _FEW_TURNS and equation.floor < 2 * line < 0:
        if not (wider := equation.radius(2 * line)) < 1.1 * radius:
            break
        line, radius = 2 * line, wider
    for attempt in itertools.count():
        if not radius * span < _MOST_TURNS:
            raise InputError(
                f"rates of about {radius:.3g} act over lags of {span:.3g}, which gives too many "
                "roots to count; shorten the delay or the memory, or judge stability by simulation."
            )
        reach = 1.25 * max(radius, abs(line))
        # It starts a little below the real axis, so that real roots are inside.
        dip = 0.0137 * reach / (1 + 0.04 * reach * span)
        box = _Box(complex(line, -dip), complex(line + reach, reach))
        count = _winding(logarithm, box, span)[0]
        if count >= 3 or (count and radius * span > _FEW_TURNS):
            break
        if line <= equation.floor or (line < 0 and attempt > 24):
            break
        further = max(line - 2.9 * abs(line) - least_step, equation.floor)
        while not (wider := equation.radius(further)) <= 3 * reach + abs(further):
            further = (line + further) / 2
        if line < -least_step / 2 and wider * span > _MOST_TURNS / (1 if equation.cheap else 5):
            break  # stability is settled, and what lies further left is too dear
        line, radius = further, wider
    return _locate(logarithm, box, span)


def _locate(logarithm: Logarithm, whole: _Box, span: float) -> Points:
    found, boxes = np.zeros(0, complex), [whole]
    while boxes:
        boxes.sort(key=lambda box: box.high.real)
        box = boxes.pop()
        if len(found) == MOST_ROOTS and box.high.real < found[-1].real:
            break
        count, guesses = _winding(logarithm, box, span)
        if count == 0:
            continue
        size = abs(box.high - box.low)
        roots = _polish(logarithm, guesses, box) if count == len(guesses) else None
        if roots is None and size < 1e-6 * abs(box.low) + 1e-11 * abs(whole.high):
            centre = guesses.mean() if len(guesses) else (box.low + box.high) / 2
            centre = centre.real if abs(centre.imag) < size else centre
            roots = np.full(count, centre)  # a multiple root
        if roots is None:
            boxes += box.halves()
        else:
            found = in_order(np.append(found, roots))
    return found


def _winding(logarithm: Logarithm, box: _Box, span: float) -> tuple[int, Points]:
    """The number of roots in the box and, if they are few, about where they are."""
    low, high = box
    corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]
    sides = []
    for first, last in itertools.pairwise(corners):
        # Along a vertical side each lag turns the phase, unless the real part has damped it.
        lag = min(span, 10 / first.real) if first.real > 0 else span
        count = 24 + math.ceil(1.5 * lag * abs((last - first).imag))
        sides.append(np.linspace(first, last, count, endpoint=False))
    points = np.concatenate([*sides, [low]])
    values = logarithm(points)
    for _ in range(60):
        steps = np.diff(values.real) + 1j * np.angle(np.exp(1j * np.diff(values.imag)))
        # The neighbours too: a whole turn between two points shows only beside them.
        rough = np.flatnonzero(np.convolve(~(np.abs(steps) < 0.6), np.ones(3), "same"))
        middles = (points[1:] + points[:-1]) / 2
        if not rough.size:
            count = round(steps.imag.sum() / (2 * math.pi))
            return count, _guesses(middles, steps, count if count <= 4 else 0, box)
        if len(points) > 40 * _MOST_TURNS:
            break
        points = np.insert(points, rough + 1, middles[rough])
        values = np.insert(values, rough + 1, logarithm(middles[rough]))
    raise InputError(
        f"the characteristic roots near {middles[rough[0]]:.4g} cannot be told apart; "
        "change a parameter slightly."
    )


def _guesses(points: Points, steps: Points, count: int, box: _Box) -> Points:
    """The sums of the roots' powers are contour integrals, and give their polynomial."""
    centre, size = (box.low + box.high) / 2, abs(box.high - box.low)
    sums = [((points - centre) / size) ** n @ steps / (2j * math.pi) for n in range(1, count + 1)]
    polynomial = [1.0 + 0j]
    for n in range(1, count + 1):
        polynomial.append(-np.dot(polynomial[::-1], sums[:n]) / n)
    return centre + size * np.roots(polynomial)


def _polish(logarithm: Logarithm, roots: Points, box: _Box) -> Points | None:
    """As many distinct roots inside the box as there were guesses, or None."""
    size = abs(box.high - box.low)
    for _ in range(12):
        if not box.holds(roots).all():
            return None
        nudge = 1e-7 * size + 1e-9 * np.abs(roots)
        here, ahead, behind = np.split(logarithm(np.r_[roots, roots + nudge, roots - nudge]), 3)
        with np.errstate(all="ignore"):  # an exact root has no logarithm
            step = 2 * nudge * np.exp(here - ahead) / (1 - np.exp(behind - ahead))
        roots = roots - step
        if (np.abs(step) < 1e-11 * (size + np.abs(roots))).all():
            together = np.abs(roots[:, None] - roots) < 1e-5 * size
            return roots if together.sum() == len(roots) and box.holds(roots).all() else None
    return None
