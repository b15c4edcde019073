"""The task of an experiment file that asks for nothing else: its paths and their statistics."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError, check_choice
from stochpop.core.precision import precision
from stochpop.ensemble.estimators import with_levels
from stochpop.ensemble.saved import FOLDER, save_paths
from stochpop.ensemble.simulate import simulate
from stochpop.ensemble.simulation import Simulation
from stochpop.ensemble.statistics import Statistics
from stochpop.ensemble.summarise import is_kept, summarise
from stochpop.io.experiment import Experiment, read_series
from stochpop.io.outcome import Outcome, for_json, label_time, with_unit
from stochpop.io.toml import Value
from stochpop.noise.generator import as_key
from stochpop.plots.ensembles import age_profile, age_time_map, fan_chart
from stochpop.tasks.sweep import Repeated

_DEFAULTS = {key: summarise.__kwdefaults__[key] for key in ("paths", "dt", "dtype")}  # type: ignore[index]


@dataclasses.dataclass
class EnsembleTask:
    experiment: Experiment
    plot: Value = None
    log: bool = False
    ages: Value = None
    age_groups: Value = None
    quantiles: Value = None
    save_paths: bool = False

    def __post_init__(self) -> None:
        model = self.experiment.model
        sizes = [name for name in model.quantities if name != "time"]
        if getattr(model, "migration", None) is not None:
            sizes += ["natives", "migrants"]
        if self.plot is None:
            self.plot = "adults" if "adults" in sizes else "total"
        check_choice("plot", self.plot, [*sizes, "births"])
        check_kind("log", self.log, bool, "true or false")
        check_kind("save_paths", self.save_paths, bool, "true or false")
        self.levels = with_levels(self.quantiles)
        ages = None if self.ages is None else read_series("ages", self.ages)
        by_age = {"ages": ages, "age_groups": self.age_groups}
        self.options = _DEFAULTS | self.experiment.settings | by_age

    def repeated(self) -> Repeated:
        if self.save_paths:
            raise InputError("output.save_paths cannot take the points of a sweep; remove it.")
        arguments = (self.experiment.start, self.experiment.times)
        options = self.options | {"quantiles": self.quantiles}
        return Repeated(summarise, arguments, options, f"{self.plot}_mean", self.log)

    def carry_out(self, folder: Path, progress: bool) -> Outcome:
        experiment, options = self.experiment, self.options
        problem = (experiment.model, experiment.start, experiment.times)
        with precision(options["dtype"]) as dtype:
            plan = Simulation.of(*problem, **options | {"dtype": dtype})
            if self.save_paths:
                key = as_key(options["seed"])
                save_paths(plan, key, folder / FOLDER, progress, overwrite=True)
        if is_kept(plan):
            run = simulate(*problem, **options, progress=progress)
            statistics = run._statistics(self.levels)
            dataset, note = statistics.to_xarray().merge(run.to_xarray()), ""
        else:
            statistics = summarise(*problem, **options, quantiles=self.quantiles, progress=progress)
            dataset = statistics.to_xarray()
            note = "\nOnly statistics were kept; for every path, set output.save_paths = true."
        summary = statistics.summary()
        final = summary[summary["time"] == experiment.times[-1]].drop(columns="time")
        headline = {
            "paths": statistics.paths,
            "seed": options["seed"],
            "time": experiment.times[-1],
            "final": final.set_index("quantity").to_dict("index"),
        }
        text = repr(statistics) + ("" if self.save_paths else note)
        figures = self._figures(statistics)
        return Outcome(
            experiment,
            "ensemble",
            dataset,
            summary,
            figures,
            text,
            for_json(headline),
            saved_paths=self.save_paths,
        )

    def _figures(self, statistics: Statistics) -> dict[str, Callable[[Figure], None]]:
        experiment, log = self.experiment, self.log

        def fan(figure: Figure) -> None:
            ax = fan_chart(statistics, self.plot, log=log, ax=figure.add_subplot())
            label_time(ax, experiment)

        def by_age_and_time(figure: Figure) -> None:
            ax = age_time_map(statistics, log=log, ax=figure.add_subplot())
            label_time(ax, experiment)
            ax.set_ylabel(with_unit("age", experiment), parse_math=False)

        def profile(figure: Figure) -> None:
            ax = age_profile(statistics, log=log, ax=figure.add_subplot())
            ax.set_xlabel(with_unit("age", experiment), parse_math=False)

        by_age = {"age_time": by_age_and_time, "age_profile": profile}
        return {"fan_chart": fan, **({} if self.ages is None else by_age)}
