"""The job in NumPy: cache-sized chunks on threads, float32, in-place arithmetic, adults only."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from . import job

CHUNK = 16_384


def _chunk(seed, paths):
    single = np.float32
    generator = np.random.default_rng(seed)
    steps, dt = job.STEPS_PER_DELAY, job.DT
    adult_survival = single(np.exp(-job.ADULT_MORTALITY * dt))
    juvenile_survival = single(np.exp(-job.JUVENILE_MORTALITY * dt))
    recruit_survival = np.sqrt(adult_survival * juvenile_survival)

    adults = np.full(paths, job.ADULTS, single)
    cohorts = np.full((steps, paths), job.JUVENILES / steps, single)
    factors = np.empty((steps, paths), single)
    half_births = single(job.FECUNDITY * dt / 2) * adults * np.exp(single(-job.CROWDING) * adults)
    output = [adults.copy()]
    for _ in range(job.DELAYS):
        survival = np.full(paths, recruit_survival)
        for factor, cohort in zip(factors, cohorts, strict=True):
            generator.standard_normal(dtype=single, out=factor)
            factor *= single(job.SIGMA * np.sqrt(dt))
            factor -= single(job.SIGMA**2 * dt / 2)
            np.exp(factor, out=factor)
            cohort *= survival
            adults *= adult_survival
            adults += cohort
            adults *= factor
            factor *= juvenile_survival
            survival *= factor
            np.multiply(half_births, factor, out=cohort)
            np.multiply(adults, single(-job.CROWDING), out=half_births)
            np.exp(half_births, out=half_births)
            half_births *= adults
            half_births *= single(job.FECUNDITY * dt / 2)
            cohort += half_births
        survival.fill(1)
        for factor, cohort in zip(factors[::-1], cohorts[::-1], strict=True):
            cohort *= survival
            survival *= factor
        output.append(adults.copy())
    return np.stack(output, axis=1)


def simulate(seed):
    chunk = min(CHUNK, job.PATHS // job.CORES)
    sizes = [min(chunk, job.PATHS - first) for first in range(0, job.PATHS, chunk)]
    seeds = np.random.SeedSequence(seed).spawn(len(sizes))
    with ThreadPoolExecutor(job.CORES) as pool:
        return np.concatenate(list(pool.map(_chunk, seeds, sizes)))
