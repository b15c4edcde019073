"""The `[extinction]` and `[persistence]` tables of an experiment file."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stochpop.analysis.estimate import Estimate
from stochpop.analysis.extinction import extinction
from stochpop.analysis.growth import critical_value, growth_rate
from stochpop.analysis.long_run import long_run
from stochpop.analysis.zero_density import is_open
from stochpop.core.checks import POSITIVE, as_fixed, check_kind
from stochpop.core.errors import warn
from stochpop.core.naming import find_parameter
from stochpop.io.experiment import Experiment
from stochpop.io.outcome import Outcome, for_json, label_time
from stochpop.io.vocabulary import call
from stochpop.plots.risks import long_run_distribution, risk_curve

# The columns of the table of statistics, and their names in a dataset.
_BY_STATISTIC = {field.name: f"statistic_{field.name}" for field in dataclasses.fields(Estimate)}


def assess_extinction(experiment: Experiment, progress: bool) -> Outcome:
    def run(
        threshold: Any,
        of: str = "total",
        method: str = "direct",
        sensitivities: Any = False,
        log: bool | None = None,
    ) -> Any:
        check_kind("log", log, (bool, type(None)), "true or false")
        check_kind("sensitivities", sensitivities, (bool, list), "true, or a list of parameters")
        names = [] if isinstance(sensitivities, bool) else sensitivities
        model, start = experiment.model, experiment.start
        for name in names:
            find_parameter({"model": model, "start": start}, name)
        options = {"threshold": threshold, "of": of, "method": method, **experiment.settings}
        risk = extinction(model, start, experiment.times, **options, progress=progress)
        if sensitivities and not 0 < risk.probability[-1] < 1:
            warn(f"the risk is {risk.probability[-1]:g}, so there are no sensitivities.")
            sensitivities = False
        return risk, risk.sensitivities(*names) if sensitivities else None, log

    risk, slopes, log = call("extinction", experiment.tables["extinction"], run)
    statistics = {
        name: getattr(risk, name)
        for name in ("median_time", "restricted_mean_time", "expected_minimum")
    }
    summary, text = risk.summary(), repr(risk)
    labels = {"watched": risk.of, "method": risk.method, "paths": risk.paths, "note": risk.note}
    dataset = risk.to_xarray().merge(_table(statistics).to_xarray().rename(_BY_STATISTIC))
    dataset = dataset.assign_attrs(labels, extinction_threshold=risk.threshold)
    headline = {
        **labels,
        "threshold": risk.threshold,
        "seed": experiment.settings["seed"],
        **summary.iloc[-1].to_dict(),
        **{name: estimate.as_dict() for name, estimate in statistics.items()},
    }
    if slopes is not None:
        dataset["sensitivity"] = (("parameter", "measure"), slopes.to_numpy())
        dataset = dataset.assign_coords(parameter=list(slopes.index), measure=list(slopes))
        headline["sensitivities"] = slopes.to_dict("index")
        text += f"\nSensitivities of that risk:\n{slopes.to_string(float_format='{:.3g}'.format)}"

    def draw(figure: Figure) -> None:
        label_time(risk_curve(risk, log=log, ax=figure.add_subplot()), experiment)

    figures = {"risk_curve": draw}
    return Outcome(experiment, "extinction", dataset, summary, figures, text, for_json(headline))


def assess_persistence(experiment: Experiment, progress: bool) -> Outcome:
    model, settings = experiment.model, experiment.settings

    def run(
        burn_in: Any = None,
        of: str = "total",
        above: Any = None,
        critical: Any = (),
        log: bool = False,
    ) -> Any:
        check_kind("log", log, bool, "true or false")
        check_kind("critical", critical, (list, tuple), 'a list of parameters, such as ["sigma"]')
        levels: Any = (
            [] if above is None else np.atleast_1d(as_fixed("above", above, POSITIVE, (0, 1)))
        )
        rates = {} if is_open(model) else {"growth_rate": growth_rate(model, **settings)}
        rates |= {f"critical_{name}": critical_value(model, name, **settings) for name in critical}
        options = {"burn_in": burn_in, "of": of, "progress": progress, **settings}
        result = long_run(model, experiment.start, experiment.times[-1], **options)
        shares = {f"share_above_{level:g}": result.share_above(level) for level in levels}
        return rates | shares, result, log

    asked, result, log = call("persistence", experiment.tables["persistence"], run)
    statistics = asked | {"mean": result.mean, "median": result.quantile(0.5)}
    statistics |= {"period": result.period} if result.period else {}
    summary = _table(statistics)
    labels = {"watched": result.of, "paths": result.paths}
    dataset = result.distribution(log=log).rename_axis("bin").to_xarray()
    dataset = dataset.merge(summary.to_xarray().rename(_BY_STATISTIC))
    dataset = dataset.assign_attrs(labels, settled=int(result.settled))
    headline = {**labels, "seed": settings["seed"], "settled": result.settled, "period": None}
    headline |= {name: estimate.as_dict() for name, estimate in statistics.items()}
    text = "\n".join([repr(result), *(f"{name}: {value}" for name, value in asked.items())])

    def draw(figure: Figure) -> None:
        long_run_distribution(result, log=log, ax=figure.add_subplot())

    figures = {"long_run_distribution": draw}
    return Outcome(
        experiment, "persistence", dataset, summary.reset_index(), figures, text, for_json(headline)
    )


def _table(statistics: dict[str, Estimate]) -> pd.DataFrame:
    rows = {name: estimate.as_dict() for name, estimate in statistics.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(_BY_STATISTIC))
    return table.rename_axis("statistic")
