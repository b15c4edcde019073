"""Time stochpop against hand-written solvers, on all cores and in one run.

    .venv/bin/python -m pip install numba diffrax
    .venv/bin/python scripts/benchmark.py

A peer that is not installed, or C without GCC, is left out with a word.
"""

import functools
import importlib
import subprocess

import jax
import numpy as np
from peers import job
from timing import best_seconds, check_same_mean, describe_machine, seconds

import stochpop as sp

RATES = (job.FECUNDITY, job.CROWDING, job.JUVENILE_MORTALITY, job.ADULT_MORTALITY)
START = sp.Start(juveniles=job.JUVENILES, adults=job.ADULTS)
TIMES = job.MATURATION * np.arange(job.DELAYS + 1)
BROWNIAN = sp.Brownian(job.SIGMA)
NICHOLSON = sp.nicholson(*RATES, job.MATURATION, BROWNIAN)


def adults(model, start=START, times=TIMES, paths=job.PATHS, dt=job.DT):
    return sp.simulate(model, start, times, paths=paths, dt=dt).adults


def mean_adults(values):
    return adults(sp.nicholson(*values[:4], job.MATURATION, sp.Brownian(values[4]))).mean()


def load_peer(name):
    try:
        peer = importlib.import_module(f"peers.with_{name.lower()}")
        return peer, peer.simulate(0)
    except (ImportError, OSError, subprocess.CalledProcessError) as error:
        print(f"{name} is left out: {error}")
        return None, None


def main():
    describe_machine()
    plain = functools.partial(adults, NICHOLSON)
    first_call = seconds(plain)
    runs = {"stochpop": plain}
    for name in ("NumPy", "Numba", "C"):
        peer, result = load_peer(name)
        if peer:
            check_same_mean(name, plain(), result)
            runs[name] = functools.partial(peer.simulate, 0)
    peer, result = load_peer("diffrax")
    if peer:
        model = sp.nicholson(peer.FECUNDITY, *RATES[1:], 0, BROWNIAN)
        runs["stochpop, maturation 0"] = functools.partial(
            adults, model, sp.Start(adults=job.ADULTS)
        )
        check_same_mean("diffrax", runs["stochpop, maturation 0"](), result, bias=0.02)
        runs["diffrax, maturation 0"] = functools.partial(peer.simulate, 0)

    jumps = sp.nicholson(*RATES, job.MATURATION, BROWNIAN + sp.Poisson(0.05, -0.5))
    cannibals = sp.cannibalism(*RATES, job.MATURATION, BROWNIAN, predation=1e-5, benefit=1e-6)
    values = np.array([*RATES, job.SIGMA], np.float32)
    compiled = jax.jit(mean_adults)
    variants = {
        "with Poisson jumps": functools.partial(adults, jumps),
        "cannibalism": functools.partial(adults, cannibals),
        "value and gradient of 5 parameters": lambda: jax.value_and_grad(mean_adults)(values),
        "600 steps a delay, per step": functools.partial(adults, NICHOLSON, dt=job.DT / 10),
        "inside jax.jit": lambda: compiled(values),
    }
    times = best_seconds(runs | variants, rounds=7)
    times["600 steps a delay, per step"] /= 10

    steps, ours = job.PATHS * job.DAYS / job.DT, times["stochpop"]
    print(f"\n{'':36}million path-steps a second   time over stochpop's")
    for name, time in times.items():
        print(f"{name:36}{steps / time / 1e6:27.0f}{time / ours:23.2f}")
    peers = min(times[name] for name in ("NumPy", "Numba") if name in times)
    print(f"\n{peers / ours:.2f} times the faster of NumPy and Numba")
    if "C" in times:
        print(f"{times['C'] / ours:.0%} of the speed of the C")
    print(f"{first_call:.2f} s for the first call, with compilation")


if __name__ == "__main__":
    main()
