"""Reading an experiment file."""

import dataclasses
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from stochpop.analysis.deterministic.demography import demography
from stochpop.core.checks import (
    FINITE,
    POSITIVE,
    as_fixed,
    as_increasing,
    as_whole,
    check_format,
    check_kind,
)
from stochpop.core.errors import InputError
from stochpop.core.tracing import replace
from stochpop.io.overrides import overridden
from stochpop.io.standard import standard_experiments
from stochpop.io.text import read_text
from stochpop.io.vocabulary import MODELS, NOISE, build, call, check_keys, check_table
from stochpop.models.age import AgeModel
from stochpop.models.base import Model
from stochpop.models.starts import History, Start

FORMAT = 1
_MOST_TIMES = 10**7
_SETTINGS = ("paths", "seed", "dt", "dtype")
# The tasks read these.
_TABLES = ("output", "extinction", "persistence", "sweep", "data", "observation", "fit")
_KEYS = ["format", "title", "time_unit", "model", "noise", "start", "times", *_SETTINGS, *_TABLES]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Experiment:
    """An experiment file, read.

    `sp.simulate(it.model, it.start, it.times, **it.settings)` gives the paths that it asks for.
    """

    model: Model
    start: Start | History
    times: Float[np.ndarray, " times"]
    settings: dict[str, Any]
    title: str
    time_unit: str
    tables: dict[str, Any]
    text: str

    def __repr__(self) -> str:
        times = f"{len(self.times):,} from {self.times[0]:g} to {self.times[-1]:g} {self.time_unit}"
        rows = {"model": self.model, "start": self.start, "times": times.strip(), **self.settings}
        return "\n".join([self.title or "Experiment", *(f"  {k:<7}{v}" for k, v in rows.items())])


def read_experiment(path: str | os.PathLike[str], *, overrides: Sequence[str] = ()) -> Experiment:
    """Read a TOML experiment file. Nothing in it is run as code.

    Args:
        path: The file.
        overrides: Changes such as "model.fecundity=4", as `--set` takes them.
    """
    check_kind("overrides", overrides, (list, tuple), 'a list such as ["paths=1000"]')
    if Path(path).suffix == ".py":
        raise InputError(f"{path} is a script, not an experiment file; run it with python.")
    if not Path(path).exists() and Path(path).name in standard_experiments():
        raise InputError(
            f"{path} does not exist; write it out with `stochpop copy {Path(path).name}`."
        )
    text = read_text(Path(path))
    try:
        return parse_experiment(text, overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_experiment(text: str, overrides: Sequence[str] = ()) -> Experiment:
    try:
        text = overridden(text, overrides, _KEYS)
        file = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}; correct that place.") from None
    check_format(file.get("format", 1), FORMAT)
    check_keys("", file, _KEYS)
    for key in ("model", "start", "times"):
        if key not in file:
            raise InputError(f"{key} is missing; add it, and keep plain keys above all tables.")
    for key in file.keys() & _TABLES:
        check_table(key, file[key])
    labels = {key: file.get(key, "") for key in ("title", "time_unit")}
    for key, label in labels.items():
        check_kind(key, label, str, "text in quotes")

    model = build("model", file["model"], MODELS, noise=_noise(file.get("noise", [])))
    return Experiment(
        model=model,
        start=read_start(file["start"], model),
        times=read_series("times", file["times"]),
        settings={"seed": 0} | {key: file[key] for key in _SETTINGS if key in file},
        tables={key: file[key] for key in _TABLES if key in file},
        text=text,
        **labels,
    )


def read_series(name: str, value: Any) -> Float[np.ndarray, " n"]:
    """A list of increasing numbers, or a table of their start, stop, and step or count."""
    return call(name, value, _even) if isinstance(value, dict) else as_increasing(name, value)


def _even(
    start: Any, stop: Any, step: Any = None, count: Any = None, log: Any = False
) -> Float[np.ndarray, " n"]:
    check_kind("log", log, bool, "true or false")
    start = as_fixed("start", start, POSITIVE if log else FINITE)
    if (stop := as_fixed("stop", stop, FINITE)) < start:
        raise InputError(f"stop = {stop:g} is before start = {start:g}; swap them.")
    if (step is None) == (count is None) or (log and count is None):
        raise InputError("give either a step or a count; log = true needs a count.")
    if count is not None:
        values = (np.geomspace if log else np.linspace)(
            start, stop, as_whole("count", count, 2, _MOST_TIMES)
        )
    else:
        step = as_fixed("step", step, POSITIVE)
        if (stop - start) / step > _MOST_TIMES:
            raise InputError(f"step = {step:g} gives more than {_MOST_TIMES:,} values; raise it.")
        values = np.append(start + step * np.arange(np.ceil((stop - start) / step - 1e-9)), stop)
    # So that three steps of 0.1 are the 0.3 that a user will look up.
    return np.array([float(f"{value:.15g}") for value in values])


def _noise(tables: Any) -> Any:
    if not isinstance(tables, list):
        return build("noise", tables, NOISE)
    terms = [build(f"noise[{i}]", table, NOISE) for i, table in enumerate(tables)]
    return sum(terms) if terms else None


def read_start(table: Any, model: Model) -> Start | History:
    def stable(stable_total: Any, time: Any = 0.0) -> Start:
        closed = replace(model, migration=None) if isinstance(model, AgeModel) else model
        return demography(closed, time=time).start(stable_total, time=time)

    check_table("start", table)
    if "stable_total" in table:
        return call("start", table, stable)
    return call("start", table, History if "times" in table else Start)
