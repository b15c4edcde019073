"""Carrying out the [data], [observation] and [fit] tables of an experiment file."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from stochpop.core.checks import FINITE, as_fixed, check_kind
from stochpop.core.errors import InputError, warn
from stochpop.inference.counts import Counts
from stochpop.inference.fitting import encoding
from stochpop.inference.fitting.fit import fit
from stochpop.inference.fitting.result import Fit
from stochpop.inference.fitting.saving import fit_to_json
from stochpop.inference.likelihood import LogLikelihood, log_likelihood
from stochpop.inference.objective import Observations, Starts
from stochpop.io.beside import FilesBeside
from stochpop.io.experiment import Experiment
from stochpop.io.outcome import Draw, Outcome, for_json, label_time
from stochpop.io.tables.censuses import read_counts
from stochpop.io.toml import Table
from stochpop.io.vocabulary import Builder, check_keys
from stochpop.models.base import describe
from stochpop.models.catalogue import by_kind
from stochpop.models.starts import History, Start
from stochpop.plots import fits
from stochpop.tasks.panels import Panel, tile

OBSERVATIONS = by_kind(encoding.OBSERVATIONS)
_PASSED_ON = ["free", "method", "particles", "iterations", "starts", "bounds", "profile"]
_PAST_STAGES = ("adults", "juveniles")  # those of which a `History` holds counts
_LATER_PARTICLES, _LATER_FILTERS = 20_000, 8


def carry_out_fit(experiment: Experiment, file: Path | None, progress: bool) -> Outcome:
    """`file` replaces the data that the experiment names."""
    for name in ("fit", "observation", "data"):
        if name not in experiment.tables:
            raise InputError(f"the experiment has no [{name}] table; add one, or use stochpop run.")
    table = experiment.tables["fit"]
    check_keys("fit", table, [*_PASSED_ON, "start_from_counts", "last"])
    if "free" not in table:
        raise InputError("fit.free is missing; list the parameters to estimate.")
    observation = _observation(experiment.tables["observation"])
    everything, source, simulated = _read(experiment.tables["data"], experiment._files, file)
    start: Starts = experiment.start
    if "start_from_counts" in table:
        until = as_fixed("fit.start_from_counts", table["start_from_counts"], FINITE)
        start = _starts(everything.between(None, until), describe(experiment.model).stages)
        everything = everything.between(np.nextafter(until, np.inf), None)
    last = as_fixed("fit.last", table["last"], FINITE) if "last" in table else None
    settings = {key: value for key, value in experiment.settings.items() if key != "paths"}
    found = fit(
        experiment.model,
        start,
        everything.between(None, last),
        observation=observation,
        progress=progress,
        **settings,
        **{key: table[key] for key in _PASSED_ON if key in table},
    )

    lines = [f"Counts from {source}{', which are SIMULATED' * simulated}.", repr(found)]
    headline = {
        "log_likelihood": float(found.log_likelihood),
        "log_likelihood_error": found.log_likelihood.error,
        "aic": found.aic,
        "converged": found.converged,
        "estimates": found.estimates,
        "intervals": found.intervals,
        "unidentified": [name for group in found.unidentified for name in group],
        "data": str(source),
        "simulated": simulated,
    }
    if last is not None and everything.times.max() > last:
        later = _later(found, everything, last, settings)
        lines.append(
            f"The counts after time {last:g} were not fitted. Their log-likelihood: {later!r}"
        )
        headline |= {
            "later_log_likelihood": float(later),
            "later_log_likelihood_error": later.error,
        }
    if simulated:
        experiment = dataclasses.replace(experiment, title=f"{experiment.title} (simulated counts)")
    dataset = found.filtered.rename_axis("census").to_xarray()
    figures, files = _figures(found, experiment), {"fit.json": fit_to_json(found)}
    text = "\n".join(lines)
    return Outcome(
        experiment,
        "fit",
        found.log_likelihood.dt,
        dataset,
        found.summary(),
        figures,
        text,
        for_json(headline),
        files,
    )


def _read(table: Table, beside: FilesBeside, file: Path | None) -> tuple[Counts, Path, bool]:
    options = dict(table)
    named, simulated = options.pop("file", None), options.pop("simulated", False)
    check_kind("data.simulated", simulated, bool, "true or false")
    if "path" in options:
        raise InputError("data.path is not a known key; did you mean 'file'?")
    if file is None and named is None:
        raise InputError("there are no counts; add --data FILE, or file = to the [data] table.")
    path, simulated = file or beside.path("data.file", named), simulated and file is None
    if simulated:
        warn(f"fitting the simulated counts in {path}; add --data FILE to fit real ones.")
    return beside.on_clock(read_counts, path, options), path, simulated


def _observation(table: Table) -> Observations:
    """One law for all counts, or a table of them by what was counted."""
    build = Builder().build
    if not table or not all(isinstance(each, dict) for each in table.values()):
        return build("observation", table, OBSERVATIONS)
    return {name: build(f"observation.{name}", each, OBSERVATIONS) for name, each in table.items()}


def _starts(early: Counts, stages: Sequence[str]) -> Starts:
    starts = {label: _start(part, stages) for label, part in early.split().items()}
    return starts.get(None, starts)


def _start(counts: Counts, stages: Sequence[str]) -> Start | History:
    """A history from several counts where one can be made, and otherwise the last whole census."""
    has_past = set(stages) == set(_PAST_STAGES)
    needed = _PAST_STAGES[:1] if has_past else stages
    sizes: Table = {name: each for name, each in counts.stages.items() if name in stages}
    whole = ~np.isnan(list(sizes.values())).any(0)
    if not (needed and sizes.keys() >= set(needed) and whole.any()):
        raise InputError(
            f"fit.start_from_counts needs a census with {', '.join(needed) or 'stages'} and "
            "nothing missing by that time; raise it, or remove it to use [start]."
        )
    sizes, times = {name: each[whole] for name, each in sizes.items()}, counts.times[whole]
    last = {name: each[-1] for name, each in sizes.items()}
    if not has_past:
        return Start(time=times[-1], stages=last)
    if len(times) > 1:
        return History(times=tuple(times), **sizes)
    if len(sizes) < len(stages):
        raise InputError(
            "fit.start_from_counts takes in one count of adults, which leaves the juveniles "
            "unknown; raise it to cover a maturation time, or remove it to use [start]."
        )
    return Start(time=times[0], **last)


def _later(found: Fit, everything: Counts, last: float, settings: Table) -> LogLikelihood:
    """Given the counts that were fitted. Surprises are likelier, so it takes more particles."""
    settings = settings | {"dt": found._task.dt, "dtype": found._task.dtype}
    whole = log_likelihood(
        found._as_fitted,
        found.start,
        everything,
        observation=found.observation,
        particles=max(_LATER_PARTICLES, found._task.particles),
        filters=_LATER_FILTERS,
        **settings,
    )
    assert isinstance(whole, LogLikelihood), "only a traced call gives a plain array"
    return whole.between(np.nextafter(last, np.inf), np.inf)


def _figures(found: Fit, experiment: Experiment) -> dict[str, Draw]:
    names, labels = fits.counted(found)

    def against_time(plot: Callable[..., Axes], name: str, label: Hashable, ax: Axes) -> None:
        label_time(plot(found, name, replicate=label, ax=ax), experiment)

    def counts(plot: Callable[..., Axes]) -> list[Panel]:
        pairs = [(name, label) for label in labels for name in names]
        return [functools.partial(against_time, plot, *pair) for pair in pairs]

    searched = ["log_likelihood", *found.estimates]
    panels: dict[str, list[Panel]] = {
        "filtered": counts(fits.filtered_counts),
        "simulated": counts(fits.simulated_counts),
        "convergence": [functools.partial(fits.convergence, found, name) for name in searched],
        "profiles": [
            functools.partial(fits.profile_likelihood, p) for p in found.profiles.values()
        ],
    }
    return {name: functools.partial(tile, each) for name, each in panels.items() if each}
