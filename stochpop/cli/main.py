"""The `stochpop` command. It imports the library only once the arguments have been read."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import stochpop
from stochpop.cli.fit import add_fit_command
from stochpop.core.errors import InputError, SimulationError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stochpop", description="Age-structured populations with noisy mortality."
    )
    parser.add_argument("--version", action="version", version=f"stochpop {stochpop.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    summary = "run an experiment file, and write its results, a summary and figures"
    run = commands.add_parser("run", help=summary, description=summary.capitalize() + ".")
    run.add_argument("experiment", type=Path, help="a TOML experiment file")
    _add_output_options(run)
    run.set_defaults(command=_run)
    _add_output_options(add_fit_command(commands))
    return parser


def _add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--overwrite", action="store_true", help="replace results that are in DIR")
    parser.add_argument("--json", action="store_true", help="print one JSON object, not text")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _run(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    from stochpop.io.experiment import read_experiment
    from stochpop.io.results import check_folder, write_results
    from stochpop.io.tasks import carry_out

    experiment = read_experiment(options.experiment)
    check_folder(options.out, options.overwrite)
    outcome = carry_out(experiment, progress=not options.quiet)
    files = [str(file) for file in write_results(outcome, options.out, options.overwrite)]
    return f"{outcome.text}\nWrote {', '.join(files)}", {**outcome.headline, "files": files}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            text, report = options.command(options)
    except KeyboardInterrupt:
        problem, status = "interrupted before the results were written.", 130
    except InputError as error:
        problem, status = str(error), 2
    except (SimulationError, OSError) as error:
        problem, status = str(error), 1
    except MemoryError as error:
        problem, status = f"out of memory ({error}); ask for fewer paths or times.", 1
    else:
        print(json.dumps(report, allow_nan=False) if options.json else text)
        return 0
    _say("error", problem)
    if "--json" in arguments:
        print(json.dumps({"error": problem}))
    return status


def _say(level: str, message: object) -> None:
    print(f"stochpop: {level}: {' '.join(str(message).split())}", file=sys.stderr)
