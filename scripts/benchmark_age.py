"""Time an age model of 500 ages and 4,096 paths against hand-written NumPy, on all cores.

.venv/bin/python scripts/benchmark_age.py
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

# Each of NumPy's threads has a core, so BLAS must not start threads of its own.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax.numpy as jnp
import numpy as np
from peers import job
from timing import best_seconds, check_same_mean, describe_machine

import stochpop as sp

AGES, PATHS, DT, STEPS, EVERY, SIGMA = 500, 4096, 0.1, 1000, 50, 0.1


def mortality(age, arrays):
    return 0.02 + 2e-3 * arrays.exp(0.12 * age)


def schedule(age, arrays):
    return 0.4 * arrays.exp(-(((age - 15) / 6) ** 2))


def crowded(age, total, arrays):
    return schedule(age, arrays) * arrays.exp(-1e-3 * total)


def tangled(age, total, arrays):
    """Crowding delays breeding, so age and state do not separate."""
    return 0.4 / (1 + ((age - 15 - 1e-2 * total) / 2) ** 2)


def density(age):
    return 100 * np.exp(-0.1 * age) * (age < AGES * DT)


def numpy_chunk(seed, paths, fertility):
    """Cohorts in float32, in place. Births are a matrix product if fertility separates."""
    generator, single = np.random.default_rng(seed), np.float32
    ages = (DT * (np.arange(AGES) + 0.5)).astype(single)
    survival = np.exp(-DT * mortality(ages[:-1, None] + DT / 2, np))
    weights = np.stack([np.ones_like(ages), schedule(ages, np)])
    cohorts = np.tile(DT * density(ages)[:, None], paths).astype(single)
    moved = np.empty_like(cohorts)

    def total_and_births(cohorts, newborn):
        if fertility is crowded:
            total, births = weights @ cohorts
            return total, births * np.exp(-1e-3 * (total + newborn))
        total = weights[0] @ cohorts
        return total, np.einsum("ap,ap->p", fertility(ages[:, None], total + newborn, np), cohorts)

    total, births = total_and_births(cohorts, 0)
    totals = [total]
    for step in range(1, STEPS + 1):
        factor = np.exp(
            SIGMA * DT**0.5 * generator.standard_normal(paths, single) - SIGMA**2 * DT / 2
        )
        np.multiply(cohorts[:-1], survival, out=moved[1:])
        moved[0] = DT / 2 * births
        moved *= factor
        total, births = total_and_births(moved, moved[0])
        moved[0] += DT / 2 * births
        cohorts, moved = moved, cohorts
        if step % EVERY == 0:
            totals.append(total + DT / 2 * births)
    return np.stack(totals, axis=1)


def with_numpy(fertility, chunk):
    run = functools.partial(numpy_chunk, paths=chunk, fertility=fertility)
    with ThreadPoolExecutor(job.CORES) as pool:
        return np.concatenate(list(pool.map(run, range(PATHS // chunk))))


def with_stochpop(fertility):
    model = sp.AgeModel(
        lambda age, now: fertility(age, now.total, jnp),
        lambda age, now: mortality(age, jnp),
        max_age=AGES * DT,
        noise=sp.Brownian(SIGMA),
    )
    times = DT * np.arange(0, STEPS + 1, EVERY)
    return sp.simulate(model, sp.Start(density=density), times, paths=PATHS, dt=DT).total


def main():
    describe_machine()
    for fertility in (crowded, tangled):
        check_same_mean("NumPy", with_stochpop(fertility), with_numpy(fertility, 512))
        runs = {
            chunk: functools.partial(with_numpy, fertility, chunk) for chunk in (256, 512, 1024)
        }
        times = best_seconds(runs | {"ours": functools.partial(with_stochpop, fertility)}, rounds=3)
        ours = times.pop("ours")
        theirs = min(times.values())
        print(
            f"{fertility.__name__} fertility: stochpop {ours:.2f} s, NumPy at its best chunk size "
            f"{theirs:.2f} s, ratio {theirs / ours:.1f}"
        )


if __name__ == "__main__":
    main()
