"""`stochpop fit`."""

import argparse
from pathlib import Path
from typing import Any


def add_fit_command(commands: Any) -> argparse.ArgumentParser:
    summary = "fit an experiment file's model to counts, and write the estimates and figures"
    parser = commands.add_parser("fit", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("experiment", type=Path, help="a TOML experiment file with a [fit] table")
    parser.add_argument(
        "--data", type=Path, metavar="FILE", help="the counts; by default the file named in [data]"
    )
    parser.set_defaults(command=_fit)
    return parser


def _fit(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    from stochpop.io.experiment import read_experiment
    from stochpop.io.fit_task import carry_out_fit
    from stochpop.io.results import check_folder, write_results

    experiment = read_experiment(options.experiment)
    check_folder(options.out, options.overwrite)
    outcome = carry_out_fit(experiment, options.experiment.parent, options.data, not options.quiet)
    files = [str(file) for file in write_results(outcome, options.out, options.overwrite)]
    return f"{outcome.text}\nWrote {', '.join(files)}", {**outcome.headline, "files": files}
