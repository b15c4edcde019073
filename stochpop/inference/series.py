"""Counts, starts and observation laws, checked and paired up for the filter."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError
from stochpop.core.parameters import PerPath
from stochpop.core.precision import in_precision
from stochpop.core.tracing import is_traced, replace
from stochpop.ensemble.parallel.workers import in_order, workers
from stochpop.inference.counts import SIZES, Counts
from stochpop.inference.filtering import Inputs
from stochpop.inference.observations import Observation
from stochpop.models.base import Model, check_model
from stochpop.models.starts import AnyStart, History, Start
from stochpop.noise.base import Sum, terms_of
from stochpop.noise.forcing import Forcing
from stochpop.noise.path import NoisePath
from stochpop.noise.poisson import Poisson
from stochpop.solvers.prepare import Problem, prepare, with_gradients


class Series(NamedTuple):
    """One population's counts. Replicates share their times, and so their compilation."""

    label: Any
    times: Float[np.ndarray, " times"]
    counts: dict[str, Float[np.ndarray, " times"]]

    @property
    def counted(self) -> Any:
        return ~np.isnan(list(self.counts.values())).all(0)

    def describe(self, row: Any) -> str:
        seen = {name: each[row] for name, each in self.counts.items() if not np.isnan(each[row])}
        counts = " and ".join(f"{name} = {count:g}" for name, count in seen.items())
        where = "" if self.label is None else f" of replicate {self.label}"
        return f"{counts} at time {self.times[row]:g}{where}"


def arrange(model: Model, start: Any, data: Counts, observation: Any) -> list[Series]:
    check_model(model)
    check_kind("data", data, Counts, "an sp.Counts, such as sp.read_counts returns")
    names = [name for name in SIZES if getattr(data, name) is not None]
    names = [name for name in names if not np.isnan(getattr(data, name)).all()]
    if not names:
        raise InputError("every count is missing; give data with at least one.")
    for name in names:
        if name not in model.quantities:
            raise InputError(f"the data count {name}, but this model has no stages; give total=.")
        law_of(observation, name)._check(name, data.times, getattr(data, name))
    for term in terms_of(model.noise):
        if isinstance(term, NoisePath) and np.ndim(term.values) > 1:
            raise InputError("a NoisePath with a row for each path cannot be filtered; give one.")

    shared = np.unique(data.times[~np.isnan([getattr(data, name) for name in names]).all(0)])
    arranged = []
    for label, part in ({None: data} if data.replicate is None else data.split()).items():
        columns = {name: getattr(part, name) for name in names}
        columns = {name: each for name, each in columns.items() if each is not None}
        counted = ~np.isnan(list(columns.values())).all(0)
        if not counted.any():
            continue
        own, begins = part.times[counted], start_of(start, label).time
        if own[0] < begins:
            raise InputError(
                f"the count at time {own[0]:g} is before the start at {begins:g}; move the "
                f"start, or leave out the earlier counts with data.between(first, last)."
            )
        times = shared[shared >= begins]
        counts = {name: np.full(len(times), np.nan) for name in names}
        for name, values in columns.items():
            counts[name][np.searchsorted(times, own)] = values[counted]
        arranged.append(Series(label, times, counts))
    return arranged


def start_of(start: Any, label: Any) -> Start | History:
    if isinstance(start, Mapping):
        if label is None:
            raise InputError("start is a dictionary, but the data have no replicates; give one.")
        matches = [each for key, each in start.items() if as_name(key) == as_name(label)]
        if not matches:
            raise InputError(f"start has no entry for replicate {label!r}; add one.")
        start = matches[0]
    check_kind("start", start, AnyStart, "an sp.Start, an sp.History, or the end of a run")
    return start


def as_name(label: Any) -> str:
    """A replicate's label as part of a parameter's name: 4, 4.0 and "4" are the same."""
    return str(label).removesuffix(".0").replace(".", "_")


def law_of(observation: Any, name: str) -> Observation:
    if isinstance(observation, Mapping):
        if name not in observation:
            raise InputError(f"observation has no entry for {name!r}, which was counted; add one.")
        observation = observation[name]
    check_kind("observation", observation, Observation, "a law such as sp.NegativeBinomial(cv=0.1)")
    return observation


def is_random(model: Model, start: Any) -> bool:
    terms = terms_of(model.noise)
    leaves = jax.tree.leaves((model, start), is_leaf=lambda node: isinstance(node, PerPath))
    drawn = any(isinstance(leaf, PerPath) for leaf in leaves)
    return drawn or any(not isinstance(term, NoisePath) for term in terms)


def set_up(
    model: Model,
    start: Any,
    observation: Any,
    series: Series,
    dt: Any,
    dtype: np.dtype,
    discount: float,
) -> tuple[Inputs, Problem]:
    """Call inside `precision(dtype)`."""
    rates, terms = {}, []
    for name, term in Forcing(terms_of(model.noise)).named():
        if (
            isinstance(term, Poisson)
            and is_traced(term.rate)
            and not isinstance(term.rate, PerPath)
        ):
            rates[name] = term.rate
            term = replace(term, rate=jax.lax.stop_gradient(term.rate))
        terms.append(term)
    model = replace(model, noise=Sum(tuple(terms))) if rates else model
    problem = prepare_for_counts(model, start_of(start, series.label), series.times, dt, dtype)
    laws = {name: law_of(observation, name) for name in series.counts}
    # In blocks as short as a filter's, the stepper that allows gradients is also the quicker.
    solver = with_gradients(problem.solver, True)
    return Inputs(solver, *in_precision((laws, rates, discount), dtype)), problem


def prepare_for_counts(
    model: Model, start: Start | History, times: np.ndarray, dt: float, dtype: np.dtype
) -> Problem:
    """Particles are resampled only between steps, so several counts in one would leave too few."""
    problem = prepare(model, start, times, dt, 1, dtype)
    if not (problem.solver.grid.crowded and is_random(model, start)):
        return problem
    dt = problem.solver.grid.dt
    return prepare(
        model, start, times, dt / math.ceil(dt / np.median(np.diff(times)) - 1e-6), 1, dtype
    )


def on_all_cores(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`work(item)` for each. Filters are independent, so each gets a core or a device to itself."""
    return list(in_order(work, list(items), workers() - 1))
