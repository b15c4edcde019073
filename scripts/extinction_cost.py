"""The time of `extinction` over that of `simulate`, on the benchmark job."""

import time

import numpy as np
from peers import job
from rare_gain import nicholson

import stochpop as sp

START = sp.Start(juveniles=job.JUVENILES, adults=job.ADULTS)
TIMES = np.linspace(0, job.DAYS, job.DELAYS + 1)
OPTIONS = {"paths": job.PATHS, "dt": job.DT}


def compare(name, noise):
    problem = (nicholson(noise), START, TIMES)
    runs = {
        "simulate": lambda: sp.simulate(*problem, **OPTIONS),
        "total, none lost": lambda: sp.extinction(*problem, threshold=20, **OPTIONS),
        "adults, many lost": lambda: sp.extinction(*problem, threshold=100, of="adults", **OPTIONS),
    }
    best = {label: np.full(2, np.inf) for label in runs}
    for _ in range(6):
        for label, run in runs.items():
            before = np.array([time.perf_counter(), time.process_time()])
            run()
            best[label] = np.minimum(
                best[label], [time.perf_counter(), time.process_time()] - before
            )
    print(f"{name}: simulate takes {best['simulate'][0]:.2f} s")
    for label in list(runs)[1:]:
        wall, processor = best[label] / best["simulate"]
        print(f"  {label}: {wall:.2f} times as long ({processor:.2f} in processor time)")


if __name__ == "__main__":
    compare("Brownian", sp.Brownian(job.SIGMA))
    compare("with catastrophes", sp.Brownian(job.SIGMA) + sp.Poisson(0.05, -0.5))
