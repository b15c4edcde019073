"""The task of an experiment file that asks for nothing else: its paths."""

from typing import Any

from matplotlib.figure import Figure

from stochpop.core.checks import check_kind
from stochpop.core.errors import check_choice
from stochpop.ensemble.simulate import simulate
from stochpop.io.experiment import Experiment, read_series
from stochpop.io.outcome import Outcome, for_json, label_time, with_unit
from stochpop.io.vocabulary import call
from stochpop.plots.ensembles import age_profile, age_time_map, fan_chart


def simulate_ensemble(experiment: Experiment, progress: bool) -> Outcome:
    model = experiment.model

    def output(
        plot: Any = None, log: bool = False, ages: Any = None, age_groups: Any = None
    ) -> Any:
        sizes = [name for name in model.quantities if name != "time"]
        if getattr(model, "migration", None) is not None:
            sizes += ["natives", "migrants"]
        plot = ("adults" if "adults" in sizes else "total") if plot is None else plot
        check_choice("plot", plot, [*sizes, "births"])
        check_kind("log", log, bool, "true or false")
        ages = None if ages is None else read_series("ages", ages)
        return plot, log, {"ages": ages, "age_groups": age_groups}

    quantity, log, by_age = call("output", experiment.tables.get("output", {}), output, True)
    settings = experiment.settings | by_age
    run = simulate(model, experiment.start, experiment.times, **settings, progress=progress)
    summary = run.summary()

    def fan(figure: Figure) -> None:
        label_time(fan_chart(run, quantity, log=log, ax=figure.add_subplot()), experiment)

    def heat_map(figure: Figure) -> None:
        ax = age_time_map(run, log=log, ax=figure.add_subplot())
        label_time(ax, experiment)
        ax.set_ylabel(with_unit("age", experiment), parse_math=False)

    def profile(figure: Figure) -> None:
        ax = age_profile(run, log=log, ax=figure.add_subplot())
        ax.set_xlabel(with_unit("age", experiment), parse_math=False)

    figures = {"fan_chart": fan}
    if run.density is not None:
        figures |= {"age_time": heat_map, "age_profile": profile}
    final = summary[summary["time"] == run.times[-1]].drop(columns="time").set_index("quantity")
    headline = {
        "paths": len(run.total),
        "seed": experiment.settings["seed"],
        "time": run.times[-1],
        "final": final.to_dict("index"),
    }
    return Outcome(
        experiment, "ensemble", run.to_xarray(), summary, figures, repr(run), for_json(headline)
    )
