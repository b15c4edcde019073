"""What each command does. Each imports what it needs, so that the quick ones stay quick."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from stochpop.core.errors import InputError
from stochpop.core.printing import printable

Report = tuple[str, Mapping[str, object]]  # as text, and for --json


def run(options: Namespace) -> Report | None:
    """Only the first process of a cluster reports."""
    from stochpop.ensemble.parallel.cluster import cluster

    with contextlib.ExitStack() as stack:
        with _library_output_to_errors():
            group = stack.enter_context(
                cluster(options.coordinator, options.processes, options.process)
            )
        options.group = group
        stack.enter_context(_stopping_like_an_interrupt())
        if group.process:
            warnings.simplefilter("ignore")
        return _run_or_resume(options, group.process == 0)


def _run_or_resume(options: Namespace, first: bool) -> Report | None:
    from stochpop.io.checkpoint import resumable
    from stochpop.io.experiment import read_experiment
    from stochpop.io.results import write_results
    from stochpop.tasks.choice import carry_out

    experiment, folder = read_experiment(options.experiment, overrides=options.set), options.out
    keeping = (options.checkpoint_every, options.restart, options.overwrite)
    with resumable(folder, experiment, *keeping) as resumed:
        if resumed and first:
            note = f"stochpop: continuing from the checkpoint in {folder}"
            print(printable(note, sys.stderr), file=sys.stderr)
        outcome = carry_out(experiment, folder, not options.quiet)
        if not first:
            return None
        return _wrote(write_results(outcome, folder), *outcome.report())


def fit(options: Namespace) -> Report:
    from stochpop.core.folders import claimed
    from stochpop.io.experiment import read_experiment
    from stochpop.io.results import CHECKPOINT, check_no_results, write_results
    from stochpop.tasks.fit import carry_out_fit

    experiment, folder = read_experiment(options.experiment, overrides=options.set), options.out
    with claimed(folder):
        if (folder / CHECKPOINT).exists():
            raise InputError(f"--out {folder} holds an unfinished run; choose another folder.")
        check_no_results(folder, options.overwrite)
        outcome = carry_out_fit(experiment, options.data, not options.quiet)
        return _wrote(write_results(outcome, folder), *outcome.report())


def list_experiments(_: Namespace) -> Report:
    from stochpop.io.standard import standard_experiments

    known = standard_experiments()
    lines = [f"{name:<{max(map(len, known))}}  {about}" for name, about in known.items()]
    return "\n".join([*lines, "\nTo write one out: stochpop copy NAME"]), {"experiments": known}


def copy(options: Namespace) -> Report:
    from stochpop.io.standard import copy_experiment

    files = copy_experiment(options.name, options.out, options.overwrite)
    text, report = _wrote(files, "", {})
    for file in files:
        if file.suffix == ".toml":
            command = "fit" if "\n[fit]" in file.read_text("utf-8") else "run"
            text += f"\nTo run it: stochpop {command} {file} --out results/{file.stem}"
        elif file.suffix == ".py":
            text += f"\nTo run it: python {file}"
    return text, report


def info(_: Namespace) -> Report:
    from stochpop.cli.info import describe_machine

    return describe_machine()


COMMANDS: dict[str, Callable[[Namespace], Report | None]] = {
    "run": run,
    "fit": fit,
    "list": list_experiments,
    "copy": copy,
    "info": info,
}


def _wrote(files: list[Path], text: str, headline: Mapping[str, object]) -> Report:
    listed = f"Wrote {', '.join(file.name for file in files)} in {files[0].parent.absolute()}"
    return f"{text}\n{listed}".lstrip(), {**headline, "files": list(map(str, files))}


@contextlib.contextmanager
def _library_output_to_errors() -> Iterator[None]:
    """JAX's communication library greets on standard output, where only the report belongs."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


@contextlib.contextmanager
def _stopping_like_an_interrupt() -> Iterator[None]:
    """A scheduler sends SIGTERM when time is up, and the checkpoint should then be saved."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
