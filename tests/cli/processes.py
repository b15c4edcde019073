"""Real `stochpop run` processes, and the experiments that they are stopped in."""

import contextlib
import os
import subprocess
import sys
import time

import stochpop as sp
from stochpop.cli.main import main
from stochpop.ensemble.parallel.packing import unpack
from tests.cases import CHECKOUT

ENSEMBLE = """
times = [100, 200]
paths = 2_000_000
dt = 1
start = { adults = 1000 }
noise = { kind = "brownian", sigma = 0.05 }

[model]
kind = "stage"
fertility = 0.5
juvenile_mortality = 0
adult_mortality = 0.5
maturation = 0
"""
RISK = ENSEMBLE.replace("2_000_000", "600_000") + "[extinction]\nthreshold = 500\n"
MANAGED = """
times = [0, 10, 20]
paths = 1_100_000
start = { stages = { plants = 100 } }
parameters = { crowding = 1e-3 }
drivers.rain = { kind = "ornstein_uhlenbeck", sigma = 0.3, correlation_time = 4 }

[model]
kind = "life_cycle"

[model.stages.seed]
mortality = 0.1
duration = 2
becomes = "plants"

[model.stages.plants]
mortality = "0.1 + crowding * plants"
births = { seed = { formula = "usual * exp(rain)", usual = 0.6 } }

[[events]]
kind = "harvest"
times = [5]
every = 5
number = 120
of = "plants"
"""
PATIENCE = 180  # seconds, after which a process is taken to hang


def arguments(folder, text, *options):
    file = folder.with_suffix(".toml")
    file.write_text(text)
    return ["run", str(file), "--out", str(folder), "--quiet", "--json", *map(str, options)]


def results_here(folder, text, *options):
    assert main(arguments(folder, text, *options)) == 0
    return sp.load_results(folder)


@contextlib.contextmanager
def started(command, cache, before="", **settings):
    """`before` is Python to run first. The processes of a test share what they compile."""
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    settings |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    # A shell starts background jobs deaf to Ctrl-C, and they pass that on.
    script = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
{before}
from stochpop.cli.main import main
sys.exit(main())
"""
    with subprocess.Popen(
        [sys.executable, "-c", script, *command],
        cwd=CHECKOUT,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def paths_done(folder):
    """By the checkpoint, or -1 if there is none."""
    try:
        about, _ = unpack((folder / "checkpoint.bin").read_bytes().partition(b"\n")[2])
    except FileNotFoundError:
        return -1
    return max((done for _, done in about["progress"].values()), default=0)


def wait_until(process, happened):
    deadline = time.monotonic() + PATIENCE
    while not happened():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)
