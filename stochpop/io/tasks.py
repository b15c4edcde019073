"""Carrying out what an experiment file asks for."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stochpop.core.checks import check_kind
from stochpop.core.errors import check_choice
from stochpop.ensemble.simulate import simulate
from stochpop.io.experiment import Experiment
from stochpop.io.results import Outcome
from stochpop.io.vocabulary import call
from stochpop.plots.ensembles import fan_chart


def carry_out(experiment: Experiment, progress: bool) -> Outcome:
    return _ensemble(experiment, progress)


def label_time(ax: Axes, experiment: Experiment) -> None:
    if experiment.time_unit:
        ax.set_xlabel(f"time ({experiment.time_unit})", parse_math=False)


def for_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if np.ndim(value) > 0:
        return [for_json(item) for item in value]
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _ensemble(experiment: Experiment, progress: bool) -> Outcome:
    sizes = [name for name in experiment.model.quantities if name != "time"]

    def output(plot: str = "adults" if "adults" in sizes else "total", log: bool = False) -> Any:
        check_choice("plot", plot, [*sizes, "births"])
        check_kind("log", log, bool, "true or false")
        return plot, log

    quantity, log = call("output", experiment.tables.get("output", {}), output)
    run = simulate(
        experiment.model,
        experiment.start,
        experiment.times,
        **experiment.settings,
        progress=progress,
    )
    summary = run.summary()

    def draw(figure: Figure) -> None:
        label_time(fan_chart(run, quantity, log=log, ax=figure.add_subplot()), experiment)

    final = summary[summary["time"] == run.times[-1]].drop(columns="time").set_index("quantity")
    headline = {
        "paths": len(run.total),
        "seed": experiment.settings["seed"],
        "time": run.times[-1],
        "final": final.to_dict("index"),
    }
    figures = {"fan_chart": draw}
    return Outcome(
        experiment, "ensemble", run.to_xarray(), summary, figures, repr(run), for_json(headline)
    )
