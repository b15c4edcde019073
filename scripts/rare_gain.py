"""The rare method against exact laws and direct simulation, and its gain at equal error.

The gain is the processor time that direct simulation would need for the same standard error,
over the time that the rare method took. Neither includes compiling.
"""

import time

import numpy as np
from exact_laws import START, geometric, passage
from peers import job

import stochpop as sp

DIRECT_PATHS = 1_000_000
CULTURE = sp.Start(juveniles=12_000, adults=3500)


def nicholson(noise):
    rates = (job.FECUNDITY, job.CROWDING, job.JUVENILE_MORTALITY, job.ADULT_MORTALITY)
    return sp.nicholson(*rates, job.MATURATION, noise)


def timed(*arguments, **options):
    before = time.process_time()
    return sp.extinction(*arguments, **options), time.process_time() - before


def show(risk):
    return f"{risk.probability[-1]:.2e} ({risk.lower[-1]:.2e} to {risk.upper[-1]:.2e})"


def compare(name, model, start, end, thresholds, exact=None):
    problem = (model, start, [end])
    rare = {"paths": 20_000, "method": "rare"}
    before = time.perf_counter()
    sp.extinction(*problem, threshold=thresholds[0], **rare)
    print(f"{name}: the first call took {time.perf_counter() - before:.1f} s, with compiling")
    counted, counting = timed(*problem, threshold=thresholds[0], paths=DIRECT_PATHS, seed=1)
    for threshold in thresholds:
        risk, splitting = timed(*problem, threshold=threshold, **rare)
        chance = risk.probability[-1]
        # The band is Student's on 20 replicates, in the logarithm.
        error = chance * np.log(risk.upper[-1] / risk.lower[-1]) / (2 * 2.093)
        gain = chance / error**2 * counting / DIRECT_PATHS / splitting
        line = f"  threshold {threshold:g}: {show(risk)} in {splitting:.1f} s, gain {gain:.2g}"
        if exact:
            line += f", exact {exact(threshold):.2e}"
        elif threshold == thresholds[0]:
            line += f", direct {show(counted)}"
        print(line, flush=True)


if __name__ == "__main__":
    compare(
        "geometric", geometric(0, 0.2), START, 50, [0.2, 0.066], lambda at: passage(50, at, 0, 0.2)
    )
    compare("Nicholson, Brownian", nicholson(sp.Brownian(0.2)), CULTURE, 150, [1700, 700])
    compare("Nicholson, catastrophes", nicholson(sp.Poisson(0.05, -0.5)), CULTURE, 150, [740, 123])
