"""The growth rate when rare, and the value of a parameter at which it is 0."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from stochpop.analysis.deterministic.demography import demography
from stochpop.analysis.estimate import Estimate, mean_of
from stochpop.analysis.persistence.zero_density import growth_of_paths, linearised, some_of_each
from stochpop.analysis.problem import check_problem
from stochpop.core.checks import FINITE, POSITIVE, as_fixed, as_increasing, as_whole
from stochpop.core.context import assigned
from stochpop.core.errors import InputError, SimulationError, check_choice
from stochpop.core.naming import find_parameter, parameters, with_parameters
from stochpop.core.parameters import Distribution, PerPath, extremes
from stochpop.core.precision import in_precision, precision
from stochpop.core.printing import plain
from stochpop.core.programs import Program, trace_rates
from stochpop.ensemble.accuracy.check import (
    Step,
    StepCheck,
    checking_steps,
    chosen_step,
    is_automatic,
)
from stochpop.ensemble.doubts import warn_of_doubts
from stochpop.ensemble.health import Health
from stochpop.ensemble.parallel.chunks import Chunks
from stochpop.ensemble.parallel.jobs import Job
from stochpop.ensemble.parallel.tallies import Moments, Tally
from stochpop.models.base import Model
from stochpop.models.stage import StageModel
from stochpop.noise.base import terms_of
from stochpop.noise.brownian import Brownian
from stochpop.noise.distributions import Empirical
from stochpop.noise.generator import MOST_PATHS, as_key
from stochpop.noise.poisson import Poisson
from stochpop.solvers.prepare import prepare

_DEFAULT_STEPS, _DEFAULT_DELAYS, _DEFAULT_LIVES = 4000, 50, 10
_FEWEST_STEPS = 160
_MOST_WIDENINGS = 14
# The step is tried on one such part of the horizon. Any error in the rate shows in the sizes if
# they are followed for long enough.
_TRIALS = 50


@dataclasses.dataclass(frozen=True, repr=False)
class Growth(Estimate):
    """An estimate whose `method` is "exact" or "simulated"; if simulated, `reason` says why,
    and `dt` is the step that was taken.
    """

    method: str
    reason: str
    dt: float | None = dataclasses.field(default=None, compare=False)

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().as_dict().items() if name != "dt"}

    def __repr__(self) -> str:
        because = f" because {self.reason}" if self.reason else ""
        return f"{super().__repr__()}, {self.method}{because}"


def growth_rate(
    model: Model,
    *,
    method: str = "auto",
    horizon: float | None = None,
    paths: int = 2000,
    seed: Any = 0,
    dt: Step = 0.25,
    dtype: Any = None,
) -> Growth:
    """The long-run growth rate of the logarithm of a population too small to feel its density.

    Args:
        model: Any model without migration.
        method: "exact", "simulated", or "auto" for the formula wherever it holds.
        horizon: How long a simulated path is. By default the longest of 4,000 steps,
            50 maturation times and 10 times `max_age`.
        paths, seed, dt, dtype: As for `simulate`.
    """
    check_problem(model, "total", seed, "growth_rate")
    check_choice("method", method, ("auto", "exact", "simulated"))
    _checked(model, horizon, paths, 1.0 if is_automatic(dt) else dt)
    from_noise, reason = _effect_of_noise(linearised(model))
    intrinsic = math.nan
    if not reason and math.isnan(intrinsic := _intrinsic_rate(model)):
        reason = "at zero density births do not set the pace of the total"
    if reason and method == "exact":
        raise InputError(f"method = 'exact' does not hold because {reason}; use 'simulated'.")
    if reason or method == "simulated":
        with precision(dtype) as dtype:
            rate = plan_growth(model, horizon, paths, dt, dtype).run(as_key(seed))
        return dataclasses.replace(rate, reason=reason)
    rate = intrinsic + from_noise
    return Growth(rate, 0.0, rate, rate, "exact", "")


def critical_value(model: Model, name: str, *, between: Any = None, **options: Any) -> Growth:
    """The value of a parameter at which the growth rate when rare is 0.

    Args:
        model: Any model without migration.
        name: A name from `sp.parameters(model)`.
        between: Two values to search between. By default the search widens from the model's own.
        options: Those of `growth_rate`.
    """
    check_problem(model, "total", None, "critical_value")
    value = as_fixed(name, find_parameter(model, name).value, FINITE)

    if not is_automatic(asked := options.get("dt", 0.0)):
        return _critical_value(model, name, value, between, options)
    # One step serves the whole search, so that its runs share their noise.
    dt = growth_rate(model, **options).dt or growth_rate.__kwdefaults__["dt"]  # type: ignore[index]
    with assigned(checking_steps, False):
        found = _critical_value(model, name, value, between, options | {"dt": dt})
    there = growth_rate(with_parameters(model, {name: found.value}), **options | {"dt": asked})
    dt = min(dt, there.dt or dt)
    return _critical_value(model, name, value, between, options | {"dt": dt})


def _critical_value(
    model: Model, name: str, value: float, between: Any, options: dict[str, Any]
) -> Growth:
    @functools.cache
    def growth(at: float) -> Growth:
        with assigned(checking_steps, False):
            return growth_rate(with_parameters(model, {name: at}), **options)

    if between is None:
        low, high = _bracket(growth, name, value)
    elif len(ends := as_increasing("between", between)) != 2:
        raise InputError(f"between has {len(ends)} values; give a lower and a higher one.")
    else:
        low, high = ends.tolist()
    if growth(low).value * growth(high).value > 0:
        raise InputError(
            f"the growth rate is {plain(growth(low).value)} at {name} = {low:g} and "
            f"{plain(growth(high).value)} at {high:g}, so no zero was found; "
            "give another range as between=(low, high), or another parameter."
        )
    exact = growth(low).method == growth(high).method == "exact"
    tolerance = (1e-12 if exact else 1e-5) * max(abs(low), abs(high))
    root = optimize.brentq(lambda at: growth(at).value, low, high, xtol=tolerance)
    found = growth_rate(with_parameters(model, {name: root}), **options)
    if exact:
        return Growth(root, 0.0, root, root, "exact", "")
    # The runs share their random numbers, so the slope is much better known than the level.
    step = 0.03 * (abs(root) or high - low)
    below, above = max(root - step, low), min(root + step, high)
    slope = abs(growth(above).value - growth(below).value) / (above - below)
    reach = (found.upper - found.value) / slope
    ends = (root - reach, root + reach)
    return Growth(root, found.error / slope, *ends, "simulated", found.reason, found.dt)


def _bracket(growth: Callable[[float], Growth], name: str, value: float) -> tuple[float, float]:
    """Widen on the side where the rate comes nearer to 0, as far as the parameter may go."""
    here = growth(value).value
    tried = {1: [value], -1: [value]}
    strides = {side: abs(value) / 2 or 1e-3 for side in tried}
    for _ in range(2 * _MOST_WIDENINGS):
        side = min(
            tried,
            key=lambda side: (
                len(tried[side]) > 1,
                abs(growth(tried[side][-1]).value),
                len(tried[side]),
            ),
        )
        last = tried[side][-1]
        try:
            there = growth(last + side * strides[side]).value
        except InputError:  # beyond the parameter's range
            strides[side] /= 2
            if len(tried[side]) == 1 and value == 0:
                tried[side].append(last)
            continue
        tried[side].append(last + side * strides[side])
        strides[side] *= 2
        if here * there <= 0:
            return min(tried[side][-2:]), max(tried[side][-2:])
    return tried[-1][-1], tried[1][-1]


def _intrinsic_rate(model: Model) -> float:
    """NaN if nobody is born, or if those past breeding outlast the decline in births."""
    found = demography(model, time=0.0)
    try:
        found.start(1.0)
    except InputError:
        return math.nan
    return found.intrinsic_rate


def _effect_of_noise(linear: Model) -> tuple[float, str]:
    """What noise adds to the intrinsic rate; or else the reason why that is not known."""
    if any(isinstance(value, PerPath) for value in parameters(linear).values()):
        return math.nan, "parameters differ between paths, over which this is the mean"
    with precision("float64") as dtype:
        traced = trace_rates(in_precision(linear, dtype), linear.quantities, dtype)
        terms = terms_of(traced.noise)
        rates = [rate for each in (traced, *terms) for rate in vars(each).values()]
        if any(isinstance(rate, Program) and "time" in rate.reads for rate in rates):
            return math.nan, "a rate depends on time"
        undelayed = isinstance(linear, StageModel) and linear.maturation == 0
        effect = 0.0
        for term in terms:
            if not isinstance(term, (Brownian, Poisson)):
                return math.nan, f"the noise includes a {type(term).__name__}"
            if term.on != "all" and not undelayed:
                return math.nan, f"noise acts on {term.on} only"
            if term.on != "juveniles":
                effect += _mean_log_factor(term)
    if not math.isfinite(effect):
        raise InputError(
            "the noise is not finite at zero density; check sigma and the jumps there."
        )
    return effect, ""


def _mean_log_factor(term: Any) -> float:
    if isinstance(term, Brownian):
        return -(float(term.sigma({})) ** 2) / 2
    intensity = 1.0 if term.intensity is None else float(term.intensity({}))
    jumps, weights = (
        _quadrature(term.jump) if isinstance(term.jump, Distribution) else (term.jump({}), 1)
    )
    jumps = intensity * np.asarray(jumps)
    if not (jumps > -1).all():
        return math.nan
    return float(term.rate * np.sum(weights * np.log1p(jumps)))


def _quadrature(law: Distribution) -> tuple[Any, Any]:
    """Values and weights: the trapezium rule in the normal score, as far as draws reach."""
    if isinstance(law, Empirical):
        return law.values, 1 / len(law.values)
    scores = np.linspace(-6.3, 6.3, 253)
    weights = np.exp(-(scores**2) / 2)
    return law._quantile(special.ndtr(scores), special.ndtr(-scores)), weights / weights.sum()


def _checked(model: Model, horizon: Any, paths: Any, dt: Any) -> tuple[float, int, float]:
    paths, dt = as_whole("paths", paths, 2, MOST_PATHS), as_fixed("dt", dt, POSITIVE)
    if horizon is None:
        maturation = getattr(model, "maturation", None)
        delay = 0 if maturation is None else np.max(extremes(maturation))
        lives = _DEFAULT_LIVES * getattr(model, "max_age", 0)
        horizon = max(_DEFAULT_STEPS * dt, _DEFAULT_DELAYS * delay, lives)
    return as_fixed("horizon", horizon, POSITIVE), paths, dt


def plan_growth(model: Model, horizon: Any, paths: Any, dt: Any, dtype: np.dtype, **_: Any) -> Job:
    """The simulated rate. Call inside `precision(dtype)`."""
    linear = linearised(model)
    start = some_of_each(linear, 1.0)
    if is_automatic(dt):
        # The default horizon follows the step, so take that of the default step.
        horizon = _checked(model, horizon, paths, growth_rate.__kwdefaults__["dt"])[0]  # type: ignore[index]
        dt = min(
            chosen_step(dt, linear, start, [horizon / _TRIALS], dtype), horizon / _FEWEST_STEPS
        )
    horizon, paths, dt = _checked(model, horizon, paths, dt)
    solvers = tuple(
        prepare(linear, some_of_each(linear, size), [horizon], dt, paths, dtype).solver
        for size in (1.0, 2.0)
    )
    grid = solvers[0].grid
    if grid.steps < _FEWEST_STEPS:
        raise InputError(
            f"horizon = {horizon:g} is only {grid.steps} steps; "
            f"give at least {_FEWEST_STEPS * grid.dt:g}, or lower dt."
        )

    def condense(results: tuple[np.ndarray, Health], batch: range) -> Tally:
        rates, tally = results[0], results[1].tally(grid, batch)
        if not np.isfinite(rates).all():
            raise SimulationError(
                "a population at zero density vanished within a few steps, so it has no growth "
                "rate; check that it breeds, or lower dt."
            )
        return tally | {"rates": Moments.of(rates)}

    check = StepCheck(
        linear, start, solvers[0], max(horizon / _TRIALS, _FEWEST_STEPS * grid.dt / 4)
    )

    def finish(tally: Tally) -> Growth:
        warn_of_doubts(tally, check)
        return Growth(*dataclasses.astuple(mean_of(tally["rates"])), "simulated", "", grid.dt)

    chunks = Chunks.of(paths, None, solvers[0].footprint)
    return Job(growth_of_paths, solvers, chunks, condense, finish)
