"""The entry point for fitting a population model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from stochpop.core.checks import POSITIVE, as_fixed, as_whole
from stochpop.core.errors import InputError, check_choice, warn
from stochpop.core.precision import precision
from stochpop.core.tracing import refuse_tracing, replace
from stochpop.inference.coordinates import Point
from stochpop.inference.counts import Counts
from stochpop.inference.filtering import Filtered
from stochpop.inference.fitting.ascent import Ascent, ascend
from stochpop.inference.fitting.optimum import Optimum, find_optimum
from stochpop.inference.fitting.profiles import higher_point, profile_doubtful, unidentified
from stochpop.inference.fitting.result import Fit
from stochpop.inference.likelihood import MOST_PARTICLES, conclude
from stochpop.inference.objective import Objective, Task
from stochpop.inference.series import Series, is_random
from stochpop.models.base import Model, check_model
from stochpop.noise.generator import as_seed

_FINAL_FILTERS = 40
_RESTARTS = 2
_POLISHED = 3


def fit(
    model: Model,
    start: Any,
    data: Counts,
    *,
    free: Sequence[str],
    observation: Any,
    method: str = "particle",
    seed: int = 0,
    dt: float = 0.25,
    particles: int = 1000,
    iterations: int = 60,
    starts: int | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    profile: Sequence[str] = (),
    dtype: Any = None,
    progress: bool = False,
) -> Fit:
    """Estimate parameters by maximum likelihood. The values that they have now start the search.

    Args:
        model, start, data, observation, dt: As for `log_likelihood`.
        free: Names of numbers in the model, the start or the observation, such as
            "adult_mortality", "brownian.sigma", "start.adults" or "cv".
        method: "particle" fits the model with its noise. "trajectory" leaves the noise out; it
            is quick, but its intervals are too narrow if the population itself is noisy.
        seed: A whole number.
        particles: How many paths each filter follows.
        iterations: How many steps of Adam lead from each starting point towards the top.
        starts: How many starting points: the one given, and others within a factor of 4 of it.
            By default 2 with noise and 8 without.
        bounds: (low, high) for any free parameter, within its own range. A free maturation
            stays within a factor of 3 of its starting value unless it is given bounds.
        profile: Names whose intervals are to come from profile likelihoods. Doubtful ones
            always do.
        dtype: That of the filter. A fit without noise is always in float64.
        progress: Whether to show progress on standard error.
    """
    refuse_tracing((model, start, observation, seed), "fit", "use log_likelihood there")
    check_choice("method", method, ("particle", "trajectory"))
    particles = as_whole("particles", particles, 2, MOST_PARTICLES)
    iterations = as_whole("iterations", iterations, 1, 10**6)
    check_model(model)
    noisy = is_random(model if method == "particle" else replace(model, noise=None), start)
    if noisy and method == "trajectory":
        raise InputError("a PerPath parameter has no one trajectory; use method='particle'.")
    starts = as_whole("starts", (2 if noisy else 8) if starts is None else starts, 1, 10**4)
    with precision(dtype if noisy else "float64") as dtype:
        settings = (as_seed(seed), as_fixed("dt", dt, POSITIVE), dtype.name)
        asked = (free, {} if bounds is None else bounds, method, particles if noisy else 1)
        task = Task(model, start, observation, data, *asked, *settings)
        _check_kinds(task)
        profiled = [
            task.index_of(name) for name in ([profile] if isinstance(profile, str) else profile)
        ]
        with tqdm(desc="climbing", unit=" steps", disable=not progress) as bar:
            return _search(Objective(task), starts, iterations, profiled, bar)


def _check_kinds(task: Task) -> None:
    for each in task.coordinates:
        if task.method == "trajectory" and each.parts[:2] == ("model", "noise"):
            raise InputError(
                f"{each.name} belongs to the noise, which method='trajectory' leaves out; "
                "use method='particle' or do not free it."
            )


def _search(objective: Objective, starts: int, iterations: int, asked: list[int], bar: Any) -> Fit:
    task, random = objective.task, np.random.default_rng(objective.task.seed)
    ascents = ascend(objective, starts, iterations, random, bar.update)
    if not ascents:
        _explain_hopeless(objective)
    points = [each.end for each in ascents[:_POLISHED]] + [objective.origin]
    trail: list[tuple[Point, float]] = []
    for _ in range(1 + _RESTARTS):
        bar.set_description("finding the top")
        optimum = find_optimum(objective, points, random, bar.update)
        trail += optimum.trail
        bar.set_description("profiling")
        profiles = profile_doubtful(objective, optimum, asked, bar.update)
        if (higher := higher_point(profiles.values())) is None:
            break
        points = [higher]
    optimum = optimum._replace(converged=optimum.converged and higher is None, trail=trail)

    objective.check(optimum.point)
    found = objective.describe(optimum.point, 1 if objective.exact else _FINAL_FILTERS)
    bar.close()
    result = Fit(
        log_likelihood=conclude(objective.series, found, task.particles, objective.dt),
        filtered=_filtered(objective.series, found),
        history=_history(task, ascents, optimum),
        profiles={each.name: each for _, each in sorted(profiles.items())},
        unidentified=tuple(unidentified(profiles, optimum)),
        _task=task,
        _optimum=optimum._replace(trail=[]),
    )
    for problem in result._problems():
        warn(problem)
    return result


def _explain_hopeless(objective: Objective) -> None:
    found = objective.describe(objective.origin, 1)
    for series, each in zip(objective.series, found, strict=True):
        for row in np.flatnonzero(np.isinf(each.terms[0]) | (each.failed[0] > 0)):
            why = "a path overflows or fails before" if each.failed[0, row] else "no path can give"
            raise InputError(
                f"at the starting values {why} {series.describe(row)}; check that count and the "
                "start, or begin from other values."
            )
    raise InputError("the starting values give no finite likelihood; begin from other values.")


def _filtered(arranged: list[Series], found: list[Filtered]) -> pd.DataFrame:
    tables = []
    for series, each in zip(arranged, found, strict=True):
        columns = {} if series.label is None else {"replicate": series.label}
        columns["time"] = series.times
        columns |= {f"{name}_count": counts for name, counts in series.counts.items()}
        for name, means in each.means.items():
            spread = np.sqrt((each.deviations[name] ** 2).mean(0) + means.var(0))
            columns |= {name: means.mean(0), f"{name}_sd": spread}
        columns |= {"log_likelihood": each.terms.mean(0), "particles": each.effective.mean(0)}
        tables.append(pd.DataFrame(columns)[series.counted])
    return pd.concat(tables, ignore_index=True)


def _history(task: Task, ascents: list[Ascent], optimum: Optimum) -> pd.DataFrame:
    """Start 0 is the one that led highest; the search for the top carries on from its end."""
    tables = []
    for number, each in enumerate(ascents):
        steps = [*zip(each.points, each.values, strict=True), *(() if number else optimum.trail)]
        points, values = map(np.array, zip(*steps, strict=True))
        columns = {"start": number, "step": np.arange(len(steps)), "log_likelihood": values}
        columns |= {it.name: it.value(points[:, at]) for at, it in enumerate(task.coordinates)}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
