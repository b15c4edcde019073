"""What a program or a script can rely on: calls, attributes, parameter names, flags and keys."""

import contextlib
import inspect
import io
import json
import re

import stochpop as sp
from stochpop.cli.arguments import parser
from stochpop.cli.main import main
from tests.cases import CHECKOUT
from tests.release import seeded

STORED = CHECKOUT / "tests/stored/1"
MODULES = {"": sp} | {
    f"{name}.": member for name in sp.__all__ if inspect.ismodule(member := getattr(sp, name))
}
EXPERIMENT = """
times = [100, 200]
paths = 64
start = { adults = 270 }
noise = { kind = "brownian", sigma = 0.2 }

[model]
kind = "nicholson"
fecundity = 0.6
crowding = 2e-3
juvenile_mortality = 0
adult_mortality = 0.35
maturation = 0
"""
FIT = """
[observation]
kind = "negative_binomial"
cv = 0.1

[data]
file = "counts.csv"
adults = "adults"

[fit]
free = ["adult_mortality"]
method = "trajectory"
"""
TASKS = {
    "ensemble": ("run", ""),
    "extinction": ("run", "[extinction]\nthreshold = 100\nsensitivities = ['sigma']"),
    "persistence": ("run", "[persistence]\nabove = 300\ncritical = ['sigma']"),
    "sweep": ("run", "[sweep.grid]\nsigma = [0.1, 0.2]"),
    "fit": ("fit", FIT),
}


def arguments_of(function):
    """Each argument's name, whether it can be given by position, and its default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def calls():
    members = {
        prefix + name: getattr(module, name)
        for prefix, module in MODULES.items()
        for name in module.__all__
    }
    built_for_the_user = (Exception, sp.Run, sp.Fit)
    return {
        name: arguments_of(member)
        for name, member in members.items()
        if callable(member)
        and not (isinstance(member, type) and issubclass(member, built_for_the_user))
    }


def results():
    """One of each kind of result."""
    model, start = seeded.logistic(), sp.Start(adults=270)
    fit = sp.load_fit(STORED / "fit.json")
    law = sp.fit_mortality("gompertz", [0, 1, 2, 3, 4], [10, 17, 28, 44, 62], [1000] * 5)
    viability = sp.count_viability(seeded.CENSUS.times, seeded.CENSUS.adults)
    risk = sp.extinction(model, start, [100, 200], threshold=100, paths=64)
    with sp.cluster() as group:
        return {
            "Run": sp.simulate(model, start, [100, 200], paths=64),
            "Statistics": sp.summarise(model, start, [100, 200], paths=64),
            "Cluster": group,
            "Estimate": risk.expected_minimum,
            "Growth": sp.growth_rate(model),
            "Demography": sp.demography(model),
            "Equilibrium": sp.equilibrium(model),
            "RiskCurve": viability.extinction([50], threshold=200),
            "Extinction": risk,
            "LongRun": sp.long_run(model, start, 200, paths=64),
            "Viability": viability,
            "LogLikelihood": fit.log_likelihood,
            "Fit": fit,
            "MortalityFit": law,
            "Deaths": law.data,
            "Counts": seeded.CENSUS,
            "Experiment": sp.read_experiment(STORED / "ages.toml"),
            "StageModel": model,
            "AgeModel": seeded.ages(),
            "ClassModel": seeded.classes(),
            "Start": start,
            "History": seeded.PAST,
            "Noise": seeded.JUMPS,
            "Observation": seeded.SEEN,
            "Law": law.law,
        }


def attributes():
    """Those of each result, with the arguments of its methods."""
    return {
        f"{kind}.{name}": arguments_of(member)[1:] if inspect.isfunction(member) else []
        for kind, result in results().items()
        for name in dir(result)
        if not name.startswith("_") and not hasattr(float, name)
        for member in [getattr(type(result), name, None)]
    }


def parameter_names():
    rate = sp.Rate(lambda now, peak: peak * now.time, peak=1.0)
    formulas = sp.read_experiment(STORED / "ages.toml")
    named = {
        "nicholson": seeded.stages(seeded.WHITE + seeded.JUMPS + sp.GammaRecruitment(0.3)),
        "twice": seeded.stages(seeded.JUMPS + sp.Poisson(0.1, -0.2, 1.0) + seeded.RECORD),
        "cannibalism": sp.cannibalism(*seeded.RATES, 3, predation=1e-3, benefit=1e-4),
        "per path": sp.StageModel(rate, seeded.DRAWN, 0.4, 2),
        "ages": seeded.ages(),
        "migration": seeded.migrants(),
        "classes": seeded.classes(sp.kernels.Gamma(2.0, 2.5)),
        "formulas": formulas.model,
        "density": formulas.start,
        "start": sp.Start(juveniles=1, adults=2, time=3),
        "history": seeded.PAST,
    }
    return {name: list(sp.parameters(each)) for name, each in named.items()}


def flags():
    def help_of(*command):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            parser().parse_args([*command, "--help"])
        return sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]", text.getvalue())))

    return {"": help_of()} | {it: help_of(it) for it in ("run", "fit", "list", "copy", "info")}


def reported(task, folder):
    """The keys of --json, with dots for those within, and the variables of results.nc."""
    command, tables = TASKS.get(task, (task, None))
    arguments = ["nicholson", "--out", str(folder)] if task == "copy" else []
    if tables is not None:
        (folder / "it.toml").write_text(EXPERIMENT + tables)
        rows = zip(seeded.CENSUS.times, seeded.CENSUS.adults + 100, strict=True)
        (folder / "counts.csv").write_text("time,adults\n" + "".join(f"{t},{n}\n" for t, n in rows))
        arguments = [str(folder / "it.toml"), "--out", str(folder / "out"), "--quiet"]
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main([command, *arguments, "--json"]) == 0
    keys = sorted(_keys(json.loads(text.getvalue())))
    if tables is None:
        return keys
    stored = sp.load_results(folder / "out")
    return keys + sorted(f"results.nc: {name}" for name in (*stored.variables, *stored.attrs))


def _keys(value, prefix=""):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _keys(item, f"{prefix}{key}.")


REPORTS = [*TASKS, "list", "copy", "info"]
