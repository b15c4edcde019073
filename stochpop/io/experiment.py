"""Reading an experiment file."""

import dataclasses
import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from stochpop.analysis.demography import demography
from stochpop.core.checks import FINITE, POSITIVE, as_fixed, as_increasing, as_whole, check_kind
from stochpop.core.errors import InputError
from stochpop.core.tracing import replace
from stochpop.io.text import read_text
from stochpop.io.vocabulary import MODELS, NOISE, build, call, check_keys, check_table
from stochpop.models.age import AgeModel
from stochpop.models.base import Model
from stochpop.models.starts import History, Start

FORMAT = 1
_MOST_TIMES = 10**7
_SETTINGS = ("paths", "seed", "dt", "dtype")
_TABLES = ("output", "extinction", "persistence", "data", "observation", "fit")  # tasks read these


@dataclasses.dataclass(frozen=True)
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
    tables: dict[str, Any] = dataclasses.field(repr=False)
    text: str = dataclasses.field(repr=False)


def read_experiment(path: str | os.PathLike[str]) -> Experiment:
    """Read a TOML experiment file. Nothing in it is run as code."""
    text = read_text(Path(path))
    try:
        return parse_experiment(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_experiment(text: str) -> Experiment:
    try:
        file = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}; correct that place.") from None
    check_format(file.get("format", 1), FORMAT)
    known = ["format", "title", "time_unit", "model", "noise", "start", "times"]
    check_keys("", file, [*known, *_SETTINGS, *_TABLES])
    for key in ("model", "start", "times"):
        if key not in file:
            raise InputError(f"{key} is missing; add it, and keep plain keys above all tables.")
    labels = {key: file.get(key, "") for key in ("title", "time_unit")}
    for key, label in labels.items():
        check_kind(key, label, str, "text in quotes")

    model = build("model", file["model"], MODELS, noise=_noise(file.get("noise", [])))
    return Experiment(
        model=model,
        start=_start(file["start"], model),
        times=read_series("times", file["times"]),
        settings={"seed": 0} | {key: file[key] for key in _SETTINGS if key in file},
        tables={key: file[key] for key in _TABLES if key in file},
        text=text,
        **labels,
    )


def check_format(version: Any, newest: int) -> None:
    if as_whole("format", version, 1, 2**31) > newest:
        raise InputError(
            f"format = {version} is newer than the {newest} that this stochpop reads; upgrade it."
        )


def read_series(name: str, value: Any) -> Float[np.ndarray, " n"]:
    """A list of increasing numbers, or a table of their start, stop and step."""
    return call(name, value, _even) if isinstance(value, dict) else as_increasing(name, value)


def _even(start: Any, stop: Any, step: Any) -> Float[np.ndarray, " n"]:
    start, stop = as_fixed("start", start, FINITE), as_fixed("stop", stop, FINITE)
    step = as_fixed("step", step, POSITIVE)
    if stop < start:
        raise InputError(f"stop = {stop:g} is before start = {start:g}; swap them.")
    if (stop - start) / step > _MOST_TIMES:
        raise InputError(f"step = {step:g} gives more than {_MOST_TIMES:,} values; raise it.")
    return np.append(start + step * np.arange(np.ceil((stop - start) / step - 1e-9)), stop)


def _noise(tables: Any) -> Any:
    if not isinstance(tables, list):
        return build("noise", tables, NOISE)
    terms = [build(f"noise[{i}]", table, NOISE) for i, table in enumerate(tables)]
    return sum(terms) if terms else None


def _start(table: Any, model: Model) -> Start | History:
    def stable(stable_total: Any, time: Any = 0.0) -> Start:
        closed = replace(model, migration=None) if isinstance(model, AgeModel) else model
        return demography(closed, time=time).start(stable_total, time=time)

    check_table("start", table)
    if "stable_total" in table:
        return call("start", table, stable)
    return call("start", table, History if "times" in table else Start)
