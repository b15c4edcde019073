"""The `[sweep]` table of an experiment file, which repeats the file's task."""

import dataclasses
import functools
import tomllib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stochpop.analysis.sweeps.sweep import sweep
from stochpop.core.printing import plain
from stochpop.io.experiment import Experiment, read_series, read_start
from stochpop.io.outcome import Outcome, for_json
from stochpop.io.vocabulary import call, check_table
from stochpop.plots.sweeps import heat_map, response_curve


@dataclasses.dataclass(frozen=True)
class Repeated:
    """A task as `function(model, *arguments, **options)`, and the variable to draw."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    plot: str
    log: bool


def carry_out_sweep(experiment: Experiment, task: Repeated, progress: bool) -> Outcome:
    task = _with_stable_starts(task, tomllib.loads(experiment.text)["start"])

    def run(grid: Any = None, points: Any = None, common_random_numbers: Any = True) -> Any:
        if grid is not None:
            check_table("grid", grid)
            grid = dict(_axes(grid))
        if isinstance(points, (dict, list)):
            points = dict(_axes(points)) if isinstance(points, dict) else list(map(_point, points))
        return sweep(
            task.function,
            experiment.model,
            *task.arguments,
            grid=grid,
            points=points,
            common_random_numbers=common_random_numbers,
            progress=progress,
            **task.options,
        )

    dataset = call("sweep", experiment.tables["sweep"], run, True)
    final = dataset.isel(time=-1, missing_dims="ignore")
    shown = final[task.plot]
    summary = final.drop_dims(set(final.dims) - set(shown.dims)).to_dataframe(shown.dims)
    summary = summary.reset_index()

    def draw(figure: Figure) -> None:
        first = final.isel(dict.fromkeys(shown.dims[2:], 0))
        plot = response_curve if shown.ndim == 1 else heat_map
        plot(first, task.plot, log=task.log, ax=figure.add_subplot())

    swept, ends = dataset.attrs["swept"].split(), (np.min(shown.values), np.max(shown.values))
    when = f" at time {final['time'].item():g}" if "time" in final.coords else ""
    text = (
        f"{' × '.join(map(str, shown.shape))} points over {' and '.join(swept)}: "
        f"{task.plot}{when} runs from {plain(ends[0])} to {plain(ends[1])}.\n"
        "Each point's values and their errors are in summary.csv."
    )
    headline = {"swept": swept, "points": shown.size, "seed": experiment.settings["seed"]}
    headline["final"] = summary.to_dict("list")
    return Outcome(experiment, "sweep", dataset, summary, {"sweep": draw}, text, for_json(headline))


def _with_stable_starts(task: Repeated, table: dict[str, Any]) -> Repeated:
    """A stable distribution is that of each point's own model."""
    if "stable_total" not in table or not task.arguments:
        return task

    @functools.wraps(task.function)
    def from_stable_start(model: Any, _: None, *arguments: Any, **options: Any) -> Any:
        return task.function(model, read_start(table, model), *arguments, **options)

    return dataclasses.replace(
        task, function=from_stable_start, arguments=(None, *task.arguments[1:])
    )


def _axes(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes nested tables of a name with dots in it."""
    for key, value in table.items():
        if not isinstance(value, dict):
            yield prefix + key, value
        elif {"start", "stop"} & value.keys() and not any(
            isinstance(it, (list, dict)) for it in value.values()
        ):
            yield prefix + key, read_series(prefix + key, value)
        else:
            yield from _axes(value, f"{prefix}{key}.")


def _point(table: Any) -> dict[str, Any]:
    check_table("a point", table)
    return dict(_axes(table))
