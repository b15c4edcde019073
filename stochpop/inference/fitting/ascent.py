"""The first stage of a fit: Adam, from several starting points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from stochpop.core.errors import InputError
from stochpop.inference.coordinates import Point
from stochpop.inference.objective import Objective
from stochpop.inference.series import on_all_cores

_SCATTER = np.log(4)  # other starting points lie within this factor of the guess
_TRIALS = 16  # points tried for each that is kept
_RATE = 0.12
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9)
_update = jax.jit(_ADAM.update)


class Ascent(NamedTuple):
    points: Float[np.ndarray, "iterations free"]
    values: Float[np.ndarray, " iterations"]  # NaN while only some of the counts were used
    end: Point


def ascend(
    objective: Objective,
    starts: int,
    iterations: int,
    random: np.random.Generator,
    tick: Callable[[], Any],
) -> list[Ascent]:
    """One for each start, the best first."""
    origin = objective.origin
    trials = origin + random.uniform(-_SCATTER, _SCATTER, (_TRIALS * (starts - 1), len(origin)))
    trials = np.vstack([origin, trials])
    values = objective.values(trials)
    ranked = sorted(range(len(trials)), key=lambda at: (at > 0, -values[at]))
    kept = [at for at in ranked if np.isfinite(values[at])][:starts]
    if not kept:
        return []
    # Without noise a cycle soon drifts out of phase, so half the ascents take in the counts
    # a few at a time.
    plans = [
        (trials[at], objective.reserve(iterations), objective.exact and number % 2 == 0)
        for number, at in enumerate(kept)
    ]
    if objective.gradient(plans[0][0])[0] == -np.inf and len(plans) == 1:  # compile on one thread
        raise InputError("the starting values give no finite gradient; try others.")
    ascents = on_all_cores(lambda plan: _adam(objective, tick, *plan), plans)
    repeats = 1 if objective.exact else 4
    ends = objective.values([each.end for each in ascents for _ in range(repeats)])
    return [ascents[at] for at in np.argsort(-ends.reshape(-1, repeats).mean(1), kind="stable")]


def _adam(
    objective: Objective, tick: Callable[[], Any], point: Point, runs: range, gradually: bool
) -> Ascent:
    state, points, values = _ADAM.init(point.astype(objective.dtype)), [], []
    safe, caution = point, 1.0
    for done, run in zip(np.arange(len(runs)) / len(runs), runs, strict=True):
        share = min(0.15 + 1.3 * done, 1.0) if gradually else 1.0
        value, gradient = objective.gradient(point, run, share)
        tick()
        if value == -np.inf:
            point, caution = (point + safe) / 2, caution * 0.8
            continue
        points.append(point)
        values.append(value if share == 1 else np.nan)
        # Gradients shrink a hundredfold on the way and have outliers, so only direction counts.
        direction = gradient / max(np.linalg.norm(gradient), 1)
        step, state = _update(direction.astype(objective.dtype), state)
        rate = _RATE * caution * (0.55 + 0.45 * np.cos(np.pi * done))
        safe, point = point, point + rate * np.asarray(step, float)
    points, values = points or [safe], values or [np.nan]
    end = safe if objective.exact else np.mean(points[-(len(points) // 4 + 1) :], 0)
    return Ascent(np.array(points), np.array(values), end)
