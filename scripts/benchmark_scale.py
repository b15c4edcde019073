"""How time and peak memory follow the paths, the horizon, the cores and the processes.

    python scripts/benchmark_scale.py [--only sweeps|memory|cores]

It runs on whatever devices JAX has. The rows on cores and processes need Linux and two cores.
"""

import argparse
import json
import os
import resource
import socket
import subprocess
import sys

import numpy as np
from timing import best_seconds, describe_machine, seconds

import stochpop as sp

START = sp.Start(juveniles=1500, adults=500)
TIMES = np.linspace(0, 300, 21)
MILLION = 10**6
TASKS = {"summarise": {}, "extinction": {"threshold": 500}}


def nicholson(maturation=15.0):
    return sp.nicholson(8.0, 1e-3, 0.02, 0.175, maturation, sp.Brownian(sigma=0.1))


def measure(task, paths, stretch=1, joining=()):
    """In a process of its own, so that the peak is this run's. Compiling is not timed."""
    with sp.cluster(*joining):

        def run(paths):
            getattr(sp, task)(nicholson(), START, stretch * TIMES, paths=paths, **TASKS[task])

        run(200_000)
        took = min(seconds(lambda: run(paths)) for _ in range(1 if paths * stretch > 4e6 else 3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([took, peak / (1e6 if sys.platform == "darwin" else 1e3)]))


def start(*arguments, cores=None):
    return subprocess.Popen(
        [sys.executable, __file__, "--measure", json.dumps(arguments)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=None if cores is None else lambda: os.sched_setaffinity(0, cores),
    )


def result(process):
    return json.loads(process.communicate()[0].splitlines()[-1])


def memory():
    for task in TASKS:
        base = result(start(task, MILLION))
        print(f"{task}, a million paths: {base[0]:.1f} s, {base[1]:.0f} MB")
        for name, size in (("paths", (10 * MILLION, 1)), ("horizon", (MILLION, 10))):
            time, peak = np.divide(result(start(task, *size)), base)
            print(f"  ten times the {name}: {time:.2f} times the time, {peak:.2f} the memory")


def cores():
    first, second, *_ = sorted(os.sched_getaffinity(0))
    job = ("summarise", 4 * MILLION, 1)
    alone = result(start(*job, cores={first}))[0]
    print(f"four million paths on one core: {alone:.1f} s")
    print(f"  two cores: {alone / result(start(*job, cores={first, second}))[0]:.2f} times as fast")
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    pair = [start(*job, (address, 2, i), cores={core}) for i, core in enumerate((first, second))]
    slower = max(result(process)[0] for process in pair)
    print(f"  two processes with a core each: {alone / slower:.2f} times as fast")


def sweeps():
    sigmas, model, paths = {"sigma": np.linspace(0.05, 0.2, 32)}, nicholson(), 32 * 32 * 1000
    rates = sigmas | {"adult_mortality": np.linspace(0.1, 0.3, 32)}
    delays = sigmas | {"maturation": np.linspace(10, 20, 32)}

    def swept(function, grid, *arguments, **options):
        return lambda: sp.sweep(function, model, *arguments, grid=grid, paths=1000, **options)

    growth = {"method": "simulated", "horizon": 300}
    runs = {
        "simulate": lambda: sp.simulate(model, START, TIMES, paths=paths),
        "summarise": lambda: sp.summarise(model, START, TIMES, paths=paths),
        "extinction": lambda: sp.extinction(model, START, TIMES, paths=paths, threshold=500),
        "growth_rate": lambda: sp.growth_rate(model, paths=paths, **growth),
        "statistics over two rates": swept(sp.summarise, rates, START, TIMES),
        "statistics over a rate and the maturation": swept(sp.summarise, delays, START, TIMES),
        "extinction over two rates": swept(sp.extinction, rates, START, TIMES, threshold=500),
        "growth over two rates": swept(sp.growth_rate, rates, **growth),
    }
    best = best_seconds(runs, 4)
    print(
        f"one run of {paths:,} paths: " + ", ".join(f"{k} {best[k]:.2f} s" for k in list(runs)[:4])
    )
    alone = [["simulate", "summarise"]] * 2 + [["extinction"], ["growth_rate"]]
    for name, others in zip(list(runs)[4:], alone, strict=True):
        shares = ", ".join(f"{best[other] / best[name]:.0%} of {other}" for other in others)
        print(f"  32 × 32 points of {name}: {shares}")


if __name__ == "__main__":
    parts = {"sweeps": sweeps, "memory": memory, "cores": cores}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(*options.measure)
    else:
        # A child's peak memory starts from its parent's, and on a GPU they would compete for it.
        for name in [options.only] if options.only else ["memory", "cores", "sweeps"]:
            parts[name]()
        describe_machine()
