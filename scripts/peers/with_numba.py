"""The job in Numba: one path at a time on threads, with the ziggurat generator, adults only."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from .job import (
    ADULT_MORTALITY,
    ADULTS,
    CORES,
    CROWDING,
    DELAYS,
    DT,
    FECUNDITY,
    JUVENILE_MORTALITY,
    JUVENILES,
    PATHS,
    SIGMA,
    STEPS_PER_DELAY,
)


@numba.njit(nogil=True, fastmath=True)
def _fill(generator, output):
    single = np.float32
    adult_survival = single(np.exp(-ADULT_MORTALITY * DT))
    juvenile_survival = single(np.exp(-JUVENILE_MORTALITY * DT))
    spread, drift = single(SIGMA * np.sqrt(DT)), single(SIGMA**2 * DT / 2)
    half_fecundity, crowding = single(FECUNDITY * DT / 2), single(CROWDING)
    cohorts = np.empty(STEPS_PER_DELAY, single)
    factors = np.empty(STEPS_PER_DELAY, single)
    for path in range(len(output)):
        adults = single(ADULTS)
        cohorts[:] = JUVENILES / STEPS_PER_DELAY
        half_births = half_fecundity * adults * np.exp(-crowding * adults)
        output[path, 0] = adults
        for delay in range(DELAYS):
            for step in range(STEPS_PER_DELAY):
                factors[step] = np.exp(spread * single(generator.standard_normal()) - drift)
            survival = np.sqrt(adult_survival * juvenile_survival)
            for step in range(STEPS_PER_DELAY):
                adults = factors[step] * (adults * adult_survival + cohorts[step] * survival)
                factors[step] *= juvenile_survival
                survival *= factors[step]
                earlier = half_births * factors[step]
                half_births = half_fecundity * adults * np.exp(-crowding * adults)
                cohorts[step] = earlier + half_births
            survival = single(1)
            for step in range(STEPS_PER_DELAY - 1, -1, -1):
                cohorts[step] *= survival
                survival *= factors[step]
            output[path, delay + 1] = adults


def simulate(seed):
    output = np.empty((PATHS, DELAYS + 1), np.float32)
    generators = np.random.default_rng(seed).spawn(CORES)
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(_fill, generators, np.array_split(output, CORES)))
    return output
